use crate::support::*;

const MAIN: &str = "routes:
- {include: 'teams/*.yaml', path: /teams, hosts: [localhost, '*.example.com']}
- {name: rest, upstream: api, auth: {audiences: $AUDIENCE, tenants: $A, roles: admin}}";

fn team(path: &str) -> String {
    format!("routes: [{{path: '{path}', upstream: api, public: true}}]\n")
}

#[tokio::test]
async fn included_routes_stand_in_place_in_name_order_and_reload_live() {
    let site = Site::new().await;
    site.write("teams/b.yaml", team("/teams/x"));
    site.write("teams/.hidden.yaml", "not: read");
    site.write(
        "teams/a.yaml",
        format!(
            "x-unused: 1
upstreams: {{own: {{url: 'http://127.0.0.1:{}'}}}}
rate_limits: {{once: {{rate: 1/h}}}}
routes: [{{path: /teams/x/keys, upstream: own, rate_limits: once, auth: {{api_keys_file: data/keys.yaml}}}}]",
            site.backend.port
        ),
    );
    let made = run(site.command(&["key", "new", "k", "--file", "keys.yaml"])).await;
    site.write("teams/data/keys.yaml", site.read("keys.yaml"));
    let gateway = site.start(MAIN).await;
    gateway.get("/teams/x").admitted().await;
    gateway.get("/teams/x").host("a.example.com").admitted().await;
    gateway
        .get("/teams/x")
        .host("other.test")
        .refused(401, "token_missing")
        .await;
    gateway.get("/teams/x/keys").refused(401, "token_missing").await;
    let with_key = || {
        gateway
            .get("/teams/x/keys")
            .header("x-api-key", made.text.lines().next().unwrap())
    };
    with_key().admitted().await;
    with_key().refused(429, "rate_limited").await;
    gateway.process.logged("teams/a-1").await;

    gateway.replace("teams/c.yaml", team("/teams/y")).await;
    gateway.get("/teams/y").admitted().await;
    gateway
        .after("error", || site.write("teams/c.yaml", team("/admin")))
        .await;
    gateway.get("/admin").refused(401, "token_missing").await;
    gateway
        .after("ok", || std::fs::remove_file(site.path("teams/c.yaml")).unwrap())
        .await;
    gateway.get("/teams/y").refused(401, "token_missing").await;
}

#[tokio::test]
async fn a_fault_in_an_included_file_gives_that_file_and_its_line() {
    let site = Site::new().await;
    let route = |keys: &str| format!("routes:\n- {{upstream: api, public: true, {keys}}}");
    for (text, fault) in [
        (route("path: /teamsx"), "a.yaml:2: the path /teamsx is outside /teams"),
        (route("path: '/{any}/x'"), "is outside /teams"),
        (route("methods: GET"), "the path / is outside"),
        (
            route("path: /teams, hosts: [localhost, example.com]"),
            "a.yaml:2: a host is outside",
        ),
        (route("path: /teams, name: rest"), "two routes are named `rest`"),
        (route("path: /teams, exact:"), "a.yaml:2: `exact` has no value"),
        (
            "routes: [{include: b.yaml}]".into(),
            "a.yaml:1: an included file cannot include",
        ),
        (
            "routes: []\nupstreams: {api: {url: 'http://a'}}".into(),
            "a.yaml:2: `api` is also in the `upstreams` of config.yaml",
        ),
        ("routes: []\nissuers: {}".into(), "a.yaml:2: unknown key `issuers`"),
        (String::new(), "the file is empty"),
    ] {
        site.write("teams/a.yaml", &text);
        let ran = site.check(MAIN).await;
        assert_eq!(ran.code, 1, "{text}");
        assert_has(ran.text, fault);
    }
}

#[tokio::test]
async fn an_include_takes_no_rule_and_must_find_its_files() {
    assert_faults(&[
        (
            "routes: [{include: a.yaml, auth: {audiences: a}}]",
            "`auth` does nothing beside `include`",
        ),
        (
            "x-a: &a {public: false}\nroutes: [{<<: *a, include: a.yaml}]",
            "`public` does nothing",
        ),
        ("routes: [{include: a.yaml}]", "cannot read a.yaml"),
        ("routes: [{include: 'teams/*.yaml'}]", "cannot read the folder teams"),
        ("routes: [{include: '**/a.yaml'}]", "is not a glob"),
    ])
    .await;
    let site = Site::new().await;
    site.write("teams/a/notes.txt", "");
    assert_has(
        site.check("routes: [{include: 'teams/*/routes.yaml'}]").await.text,
        "matches no file",
    );
    site.write("teams/b/routes.yaml", team("/b"));
    assert_has(
        run(site.command(&["check", "--strict"])).await.text,
        "is valid: 1 route",
    );
}

#[tokio::test]
async fn the_pages_files_load_with_no_warning() {
    let (site, page) = (Site::new().await, include_str!("../../../docs/teams.md"));
    let mut blocks = page
        .split("```yaml\n")
        .skip(1)
        .map(|own| own.split("```").next().unwrap());
    site.configure(&format!(
        "issuers: {{one: {{iss: 'https://id.example'}}}}\n{}",
        blocks.next().unwrap()
    ));
    site.write("teams/orders.yaml", blocks.next().unwrap());
    site.write("tools/a.yaml", team("/tools/a"));
    assert_has(
        run(site.command(&["check", "--strict"])).await.text,
        "is valid: 3 routes, 1 issuer, 2 upstreams",
    );
}
