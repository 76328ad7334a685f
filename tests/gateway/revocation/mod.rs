//! The `callers` of `revoked_file`, and the streams that they end. tests/interop has those of the store.

use http_body_util::BodyExt;

use crate::support::*;

#[tokio::test]
async fn an_entry_covers_the_callers_that_have_all_of_its_ids() {
    let gateway = site_with_customers().await.start(CUSTOMERS).await;
    let ids = json!({"jti": "j1", "sid": "s1", "appid": "web", "iat": 1_700_000_000});
    let call = |id| gateway.get(&format!("/t/{id}")).token(&customer_token(id, ids.clone()));
    for (entry, covers) in [
        ("tenant: ACME, subject: 1001", [true, false]),
        ("tenant: acme, subject: 1002", [false, false]),
        ("iss: 'https://globex.example/', client: web", [false, true]),
        ("tenant: globex", [false, true]),
        ("token: j1", [true, true]),
        ("session: s1, tenant: acme", [true, false]),
        ("client: web, before: 2024-01-01T00:00:00Z", [true, true]),
        ("client: web, before: 2023-01-01T00:00:00Z", [false, false]),
    ] {
        gateway
            .replace("revoked.yaml", format!("callers: [{{{entry}}}]\n"))
            .await;
        for (id, is_covered) in ["acme", "globex"].into_iter().zip(covers) {
            if is_covered {
                call(id).refused(401, "token_revoked").await;
            } else {
                call(id).admitted().await;
            }
        }
    }
}

#[tokio::test]
async fn an_entry_that_would_cover_more_than_it_says_is_a_fault() {
    let site = site_with_customers().await;
    for entry in [
        "{}",
        "{before: 2024-01-01T00:00:00Z}",
        "{tenant: acme, subject: }",
        "{tenant: acme, user: a}",
    ] {
        site.write("revoked.yaml", format!("callers:\n- {entry}\n"));
        let ran = site.check(CUSTOMERS).await;
        assert_has(&ran.text, "error: revoked.yaml");
        assert_eq!(ran.code, 1);
    }
    site.write("revoked.yaml", "{}\n");
    assert_has(
        run(site.command(&["revoke", "--tenant", "acme"])).await.text,
        "has no `store`",
    );
}

#[tokio::test]
async fn a_revocation_or_a_suspension_ends_its_callers_stream_and_no_other() {
    let revocation = ("revoked.yaml", "callers: [{tenant: acme, subject: 1001}]\n".to_owned());
    let suspension = ("tenants/acme.yaml", customer("acme", "suspended: true"));
    for (is_http2, (file, text)) in [(false, &revocation), (true, &revocation), (false, &suspension)] {
        let gateway = site_with_customers().await.start(CUSTOMERS).await;
        let open = async |id| {
            let feeder = gateway.backend.stream_next(&[("content-type", "text/event-stream")]);
            (feeder, gateway.as_customer(id).http2(is_http2).open().await.into_body())
        };
        let ((_open_feeder, cut), (feeder, mut other)) = (open("acme").await, open("globex").await);
        gateway.replace(file, text).await;
        assert!(soon(cut.collect()).await.is_err());
        feed(&feeder, "more").await;
        assert_eq!(soon(other.frame()).await.unwrap().unwrap().into_data().unwrap(), "more");
    }
}
