//! Follows the store's revocations, and ends the streams of callers that are revoked or suspended.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::gateway::Gateway;
use crate::revocation::Replica;
use crate::text::unix_now;

const POLL: Duration = Duration::from_millis(250);
/// A new replica waits this long to learn what is revoked. A store that hangs must not keep it from serving.
const FIRST_READ: Duration = Duration::from_secs(1);

/// Returns once the store has been asked for the first time.
pub(super) async fn start(gateway: &Arc<Gateway>) {
    let (has_read, first_read) = oneshot::channel();
    tokio::spawn(follow_the_store(Arc::clone(gateway), has_read));
    let gateway = Arc::clone(gateway);
    tokio::spawn(async move {
        loop {
            sleep(POLL).await;
            gateway.services.end_revoked_streams(&gateway.snapshot());
        }
    });
    let _ = timeout(FIRST_READ, first_read).await;
}

async fn follow_the_store(gateway: Arc<Gateway>, has_read: oneshot::Sender<()>) {
    let (mut replica, mut has_read, mut last_fault) = (Replica::default(), Some(has_read), None);
    loop {
        let store = gateway.snapshot().config.store.clone();
        let mut outcome = Ok(());
        match &store {
            Some(store) => outcome = replica.read(store).await,
            None => replica.forget_ended((unix_now() * 1000.0) as u64),
        }
        if let Some(list) = replica.news() {
            gateway.services.auth_state.shared_revocations.store(list.map(Arc::new));
        }
        drop(has_read.take());
        if let (Some(store), Ok(())) = (&store, &outcome) {
            outcome = replica.write(store).await.map(drop);
        }
        // A store that is down has been reported already.
        let fault = outcome.err().filter(|_| store.is_some_and(|store| store.is_up()));
        if let Some(cause) = fault.as_ref().filter(|_| fault != last_fault) {
            tracing::warn!(
                cause,
                "the store's revocations cannot be followed; those that are known stay in force"
            );
        }
        last_fault = fault;
        sleep(POLL).await;
    }
}
