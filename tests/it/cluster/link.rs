//! A TCP relay on loopback that a test can cut.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

pub struct Link {
    _runtime: Runtime,
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Ends the connections that are open now.
    cut: CancellationToken,
    is_down: bool,
    /// While replies are being lost, what the clients have sent meanwhile.
    unanswered: Option<Vec<u8>>,
}

impl Link {
    pub fn start(from: &str, to: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind(from)).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let (to, shared) = (to.parse().unwrap(), Arc::clone(&state));
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, to, Arc::clone(&shared)));
            }
        });
        Self { _runtime: runtime, address, state }
    }

    /// Ends every connection, and refuses new ones until [`Self::mend`].
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        std::mem::take(&mut state.cut).cancel();
        state.is_down = true;
    }

    /// Passes requests on, but not their replies, until [`Self::mend`].
    pub fn lose_replies(&self) {
        self.state.lock().unwrap().unanswered = Some(Vec::new());
    }

    /// Whether `text` has been sent since [`Self::lose_replies`].
    pub fn has_sent(&self, text: &str) -> bool {
        self.state
            .lock()
            .unwrap()
            .unanswered
            .as_ref()
            .is_some_and(|sent| String::from_utf8_lossy(sent).contains(text))
    }

    /// Ends every connection, and lets new ones work.
    pub fn mend(&self) {
        std::mem::take(&mut *self.state.lock().unwrap()).cut.cancel();
    }
}

async fn relay(mut client: TcpStream, to: SocketAddr, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let Some(cut) = Some(state.lock().unwrap()).filter(|state| !state.is_down).map(|state| state.cut.clone())
    else {
        return Ok(());
    };
    let mut server = TcpStream::connect(to).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let pump = async |mut from: tokio::net::tcp::ReadHalf<'_>,
                      mut to: tokio::net::tcp::WriteHalf<'_>,
                      is_reply: bool| {
        let mut buffer = vec![0; 64 << 10];
        while let count @ 1.. = from.read(&mut buffer).await? {
            let is_lost = match &mut state.lock().unwrap().unanswered {
                Some(_) if is_reply => true,
                Some(sent) => {
                    sent.extend(&buffer[..count]);
                    false
                }
                None => false,
            };
            if !is_lost {
                to.write_all(&buffer[..count]).await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        biased;
        () = cut.cancelled() => Ok(()),
        ended = pump(from_client, to_server, false) => ended,
        ended = pump(from_server, to_client, true) => ended,
    }
}
