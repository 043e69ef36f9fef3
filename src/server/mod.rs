//! The PostgreSQL endpoint.
//!
//! A client passes the `login`, and then has a `connection` with a thread and a session of its own. Its
//! text becomes a `command`, which the server answers itself, or from the `catalogue`, or hands to `sql`.

mod cancel;
mod catalogue;
mod command;
mod connection;
mod control;
mod copy;
mod dialect;
mod drivers;
mod extended;
mod failure;
mod inference;
mod login;
mod parameters;
mod rows;
mod settings;
mod wire;
mod words;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cancel::Tickets;
use failure::Failure;
use login::Arrival;
pub(crate) use login::Gate;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::{Error, Result, Session};

/// Sockets that have not logged in yet. Further ones wait in the listener's queue.
const MOST_LOGINS: usize = 256;
const LOGIN_TIME: Duration = Duration::from_secs(60);
/// How long connections get to drop their work when the server stops.
const STOP_TIME: Duration = Duration::from_secs(10);

/// A port that is taken, but not yet answered.
pub(crate) struct Server {
    listener: TcpListener,
    gate: Gate,
}

/// What every connection shares.
struct Shared {
    gate: Gate,
    /// Each connection's session is a fork of this one.
    template: Session,
    query_threads: Handle,
    stack_bytes: usize,
    most_connections: usize,
    seats: Arc<Semaphore>,
    tickets: Tickets,
    stopping: CancellationToken,
    connections: TaskTracker,
}

impl Server {
    pub(crate) async fn bind(host: &str, port: u16, gate: Gate) -> Result<Self> {
        let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await;
        let address = found
            .ok()
            .and_then(|all| all.min_by_key(SocketAddr::is_ipv6))
            .ok_or_else(|| Error::input(format!("--host `{host}` is neither an address nor a known name")))?;
        if !address.ip().is_loopback() && !gate.is_guarded() {
            return Err(Error::input(format!(
                "listening on {host} needs a password in DGP_PASSWORD, and TLS by --tls-cert and --tls-key"
            )));
        }
        let listener = listen(address).map_err(|error| {
            Error::failed(format!("cannot listen on {address}: {error}; choose another --port or --host"))
        })?;
        Ok(Self { listener, gate })
    }

    /// Answers clients until `stop` completes, and then closes the session.
    pub(crate) async fn run(
        self,
        template: Session,
        most_connections: usize,
        stack_bytes: usize,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let address = self.listener.local_addr()?;
        // The operators have half of the limit, and the experts being worked on need the rest.
        dgp_udfs::internal::set_cache_bytes(template.engine.memory_limit() / 4);
        let threads = template.engine.threads();
        let queries = Builder::new_multi_thread()
            .worker_threads(threads)
            .on_thread_start(move || dgp_math::internal::limit_threads(threads))
            .thread_name("dgp-query")
            .thread_stack_size(stack_bytes)
            .enable_all()
            .build()?;
        let shared = Arc::new(Shared {
            gate: self.gate,
            template,
            query_threads: queries.handle().clone(),
            stack_bytes,
            most_connections,
            seats: Arc::new(Semaphore::new(most_connections)),
            tickets: Tickets::default(),
            stopping: CancellationToken::new(),
            connections: TaskTracker::new(),
        });
        let serve = async {
            log::info!("listening on postgresql://{}@{address}/dgp", login::USER);
            accept(self.listener, &shared).await;
        };
        tokio::select! {
            // The signal handlers are in place before the address is announced.
            biased;
            () = stop => log::info!("stopping"),
            () = serve => {}
        }
        shared.stopping.cancel();
        shared.connections.close();
        tokio::time::timeout(STOP_TIME, shared.connections.wait()).await.ok();
        shared.template.engine.shutdown().await;
        queries.shutdown_background();
        Ok(())
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    // Connections inherit this, so a machine that vanishes gives its seat back in the end.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

async fn accept(listener: TcpListener, shared: &Arc<Shared>) {
    let logins = Arc::new(Semaphore::new(MOST_LOGINS));
    while let Ok(login) = Arc::clone(&logins).acquire_owned().await {
        match listener.accept().await {
            Ok((socket, peer)) => drop(tokio::spawn(admit(Arc::clone(shared), socket, peer, login))),
            Err(error) => {
                log::warn!("cannot accept a connection: {error}");
                // The usual cause is a lack of file descriptors, which trying again at once would not cure.
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn admit(shared: Arc<Shared>, socket: TcpStream, peer: SocketAddr, _login: OwnedSemaphorePermit) {
    let mut client = match tokio::time::timeout(LOGIN_TIME, shared.gate.receive(socket)).await {
        Ok(Ok(Arrival::Client(client))) => *client,
        Ok(Ok(Arrival::Cancel { id, secret })) => return shared.tickets.cancel(id, secret),
        Ok(Err(failure)) if !failure.is_hang_up() => {
            return log::warn!("refused {peer}: {}", failure.message);
        }
        _ => return,
    };
    let Ok(seat) = Arc::clone(&shared.seats).try_acquire_owned() else {
        let message = format!(
            "the server has its limit of {} connections; close one, or raise --max-connections",
            shared.most_connections
        );
        log::warn!("refused {peer}: {message}");
        return client.outbox.close(&Failure::new("53300", message)).await;
    };
    // Planning and training compute between awaits. On a thread of its own, that delays no other client.
    let (runtime, running) = (Handle::current(), shared.connections.token());
    let thread = std::thread::Builder::new().name("dgp-client".into()).stack_size(shared.stack_bytes);
    let work = move || {
        runtime.block_on(connection::serve(&shared, client));
        drop((seat, running));
        log::debug!("{peer} has left");
    };
    if let Err(error) = thread.spawn(work) {
        log::warn!("refused {peer}: cannot start a thread ({error}); lower --max-connections");
    }
}
