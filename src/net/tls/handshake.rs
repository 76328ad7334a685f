//! A listener's handshake, in one round trip if the client sent a key share that we can use.
//!
//! rustls shows which groups a ClientHello lists, but not which have a share. So the hello is put to each listed
//! group's config in turn, until one needs no HelloRetryRequest. A miss sends nothing and computes no key.

use std::io;
use std::sync::Arc;

use rustls::server::{Accepted, AcceptedAlert, Acceptor};
use rustls::{Error, HandshakeKind, NamedGroup, PeerIncompatible, ServerConnection};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

use super::ServerConfigs;
use super::recorder::Recorder;
use crate::share::{Caller, cpu};

/// A key exchange and an RSA signature take as long as this many requests.
const HANDSHAKE_COST: usize = 32;

/// A connection that holds its unsent reply to the hello, or the alert that refuses it.
type Answer = Result<ServerConnection, (Error, AcceptedAlert)>;

/// Performs the server's handshake, with no timeout of its own. A client that leaves early gives `UnexpectedEof`.
pub(crate) async fn accept<S>(configs: &ServerConfigs, mut socket: S, caller: Caller) -> io::Result<TlsStream<S>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let answer = {
        let start = LazyConfigAcceptor::new(Acceptor::default(), Recorder::new(&mut socket)).await?;
        let turn = cpu::take_turn(HANDSHAKE_COST, || caller).await;
        turn.map_err(|_| io::ErrorKind::ResourceBusy)?;
        best_answer(configs, start.accepted, start.io.recording())
    };
    match answer {
        Ok(connection) => {
            // tokio-rustls cannot be given a connection, but lets us replace the one that it makes.
            let acceptor = TlsAcceptor::from(Arc::clone(configs.any()));
            acceptor.accept_with(socket, |fresh| *fresh = connection).await
        }
        Err((error, mut alert)) => {
            let mut bytes = Vec::new();
            alert.write_all(&mut bytes)?;
            socket.write_all(&bytes).await?;
            Err(io::Error::new(io::ErrorKind::InvalidData, error))
        }
    }
}

fn best_answer(configs: &ServerConfigs, hello: Accepted, recording: &[u8]) -> Answer {
    let listed = hello.client_hello().named_groups().unwrap_or_default().to_vec();
    let mut common = configs.by_group.iter().filter(|(group, _)| listed.contains(group));
    let Some((_, best)) = common.next() else {
        // No group is in common. Any config will do for rustls to choose the right alert.
        return hello.into_connection(Arc::clone(configs.any()));
    };
    let mut answer = hello.into_connection(Arc::clone(best));

    // A client that ranks the post-quantum hybrid first gets it, even if its key share costs a HelloRetryRequest.
    let is_ours = |group: &&NamedGroup| configs.by_group.iter().any(|(own, _)| own == *group);
    if is_retry(&answer) && listed.iter().find(is_ours) == Some(&NamedGroup::X25519MLKEM768) {
        return answer;
    }

    for (_, config) in common {
        if !is_retry(&answer) && !is_wrong_version(&answer) {
            break;
        }
        let Some(hello) = replay(recording) else { break };
        let other = hello.into_connection(Arc::clone(config));
        // If every group needs a retry, the best one is asked for.
        if !is_retry(&other) {
            answer = other;
        }
    }
    answer
}

fn is_retry(answer: &Answer) -> bool {
    matches!(answer, Ok(connection) if connection.handshake_kind() == Some(HandshakeKind::FullWithHelloRetryRequest))
}

/// Whether the group does not exist in the client's TLS version: a TLS 1.2 client may list the TLS 1.3 hybrid.
fn is_wrong_version(answer: &Answer) -> bool {
    matches!(
        answer,
        Err((Error::PeerIncompatible(PeerIncompatible::NoKxGroupsInCommon), _))
    )
}

/// Parses the recorded ClientHello again, since each answer consumes it.
fn replay(mut recording: &[u8]) -> Option<Accepted> {
    let mut acceptor = Acceptor::default();
    while !recording.is_empty() {
        acceptor.read_tls(&mut recording).ok().filter(|length| *length > 0)?;
    }
    acceptor.accept().ok()?
}
