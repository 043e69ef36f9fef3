//! An S3 server on loopback that checks signatures, records requests and fails on demand.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use http::{Method, Response};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use s3s::Body;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Environment;
use super::process::wait_until;

const BUCKET: &str = "bucket";
const BUCKETS: [&str; 2] = [BUCKET, "other"];
/// The access keys. Giving each process its own shows who made a request.
const CLIENTS: [&str; 4] = ["driver", "executor-0", "executor-1", "executor-2"];

/// What the server saw of a request.
#[derive(Clone, Debug)]
pub struct Request {
    pub client: String,
    pub method: Method,
    /// The object's key as sent, which is empty for a listing.
    pub key: String,
    pub query: String,
    pub is_conditional: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Answers with this status and error code, and does nothing.
    Refuse(u16, &'static str),
    /// Does what was asked, and answers 500.
    LoseReply,
    /// Answers only when the trap is released.
    Hold,
    /// Does what was asked, and answers only when the trap is released.
    Stall,
    /// Resets the connection, before or after doing what was asked.
    Reset { is_done: bool },
}

/// A fault that is laid for some requests, until it is released.
pub struct Trap {
    fault: Fault,
    matches: Box<dyn Fn(&Request) -> bool + Send + Sync>,
    caught: Mutex<Vec<Request>>,
    held: TaskTracker,
    released: CancellationToken,
}

impl Trap {
    /// Waits until `count` requests have met the fault, and returns those that have.
    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Request> {
        wait_until("a request meets the fault", || self.caught.lock().unwrap().len() >= count);
        self.caught.lock().unwrap().clone()
    }

    /// How many requests are held now. One whose client has hung up is not.
    pub fn holding(&self) -> usize {
        self.held.len()
    }

    pub fn release(&self) {
        self.released.cancel();
    }
}

/// Serves the buckets `s3://bucket` and `s3://other` from a temporary folder until dropped.
pub struct S3Server {
    _runtime: Runtime,
    address: SocketAddr,
    state: Arc<State>,
}

struct State {
    service: S3Service,
    root: TempDir,
    requests: Mutex<Vec<Request>>,
    traps: Mutex<Vec<Arc<Trap>>>,
    /// How far the times of new objects lie behind this machine's.
    clock_lag: Mutex<Duration>,
    /// s3s-fs checks a condition and then writes, so conditional puts take turns.
    conditional_turn: tokio::sync::Mutex<()>,
}

impl S3Server {
    pub const SECRET: &str = "secret-of-the-test-server";

    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        BUCKETS.iter().for_each(|bucket| std::fs::create_dir(root.path().join(bucket)).unwrap());
        let mut auth = SimpleAuth::new();
        for client in CLIENTS {
            auth.register(client.to_owned(), Self::SECRET.into());
        }
        let mut service = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        service.set_auth(auth);
        let state = Arc::new(State {
            service: service.build(),
            root,
            requests: Mutex::default(),
            traps: Mutex::default(),
            clock_lag: Mutex::default(),
            conditional_turn: Default::default(),
        });

        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(serve(listener, Arc::clone(&state)));
        Self { _runtime: runtime, address, state }
    }

    /// The URL of `key` in the bucket.
    pub fn url(&self, key: &str) -> String {
        format!("s3://{BUCKET}/{key}")
    }

    /// The variables that let a process use the server.
    pub fn env(&self) -> Environment {
        self.env_of("driver")
    }

    /// The same, for the process `driver`, `executor-0`, `executor-1` or `executor-2`.
    pub fn env_of(&self, client: &str) -> Environment {
        let endpoint = format!("http://{}", self.address);
        [
            ("AWS_ENDPOINT_URL", endpoint.as_str()),
            ("AWS_ACCESS_KEY_ID", client),
            ("AWS_SECRET_ACCESS_KEY", Self::SECRET),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .to_vec()
    }

    /// The file that holds the object `key`.
    pub fn file(&self, key: &str) -> PathBuf {
        self.state.root.path().join(BUCKET).join(key)
    }

    pub fn put(&self, key: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.file(key).parent().unwrap()).unwrap();
        std::fs::write(self.file(key), contents).unwrap();
    }

    /// The keys of all objects, sorted.
    pub fn keys(&self) -> Vec<String> {
        files_below(&self.file(""))
    }

    pub fn set_clock_back(&self, lag: Duration) {
        *self.state.clock_lag.lock().unwrap() = lag;
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state.requests.lock().unwrap().clone()
    }

    /// Gives `fault` to every request that `matches`.
    pub fn trap(
        &self,
        fault: Fault,
        matches: impl Fn(&Request) -> bool + Send + Sync + 'static,
    ) -> Arc<Trap> {
        let trap = Arc::new(Trap {
            fault,
            matches: Box::new(matches),
            caught: Mutex::default(),
            held: TaskTracker::new(),
            released: CancellationToken::new(),
        });
        self.state.traps.lock().unwrap().push(Arc::clone(&trap));
        trap
    }

    /// Gives `fault` to the first request that `matches`, and to every `period`th after it.
    pub fn trap_every(&self, period: usize, fault: Fault, matches: fn(&Request) -> bool) -> Arc<Trap> {
        let seen = AtomicUsize::new(0);
        self.trap(fault, move |request| {
            matches(request) && seen.fetch_add(1, Ordering::Relaxed).is_multiple_of(period)
        })
    }
}

/// The files at any depth below `folder`, relative to it and sorted.
pub fn files_below(folder: &Path) -> Vec<String> {
    let pattern = format!("{}/**/*", glob::Pattern::escape(folder.to_str().unwrap().trim_end_matches('/')));
    let files = glob::glob(&pattern).unwrap().flatten().filter(|path| path.is_file());
    files.map(|path| path.strip_prefix(folder).unwrap().to_str().unwrap().to_owned()).collect()
}

async fn serve(listener: TcpListener, state: Arc<State>) {
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).ok();
        let state = Arc::clone(&state);
        tokio::spawn(async move {
            let (mut socket, reset) = (socket, CancellationToken::new());
            let service = hyper::service::service_fn(|request| async {
                state.answer(request).await.ok_or_else(|| {
                    reset.cancel();
                    "reset"
                })
            });
            let connection = hyper::server::conn::http1::Builder::new();
            connection.serve_connection(TokioIo::new(&mut socket), service).await.ok();
            if reset.is_cancelled() {
                socket.set_zero_linger().unwrap();
            }
        });
    }
}

impl State {
    /// Nothing if the connection is to be reset.
    async fn answer(&self, request: http::Request<Incoming>) -> Option<Response<Body>> {
        // With the body read, a refusal does not reset the connection, and a hang-up is noticed.
        let mut request = request.map(Body::from);
        if request.body_mut().store_all_limited(usize::MAX).await.is_err() {
            return Some(refusal(400, "IncompleteBody"));
        }
        let (bucket, seen) = describe(&request);
        self.requests.lock().unwrap().push(seen.clone());

        let applies = |trap: &&Arc<Trap>| !trap.released.is_cancelled() && (trap.matches)(&seen);
        let trap = self.traps.lock().unwrap().iter().find(applies).cloned();
        if let Some(trap) = trap {
            let _held = trap.held.token();
            trap.caught.lock().unwrap().push(seen.clone());
            match trap.fault {
                Fault::Refuse(status, code) => return Some(refusal(status, code)),
                Fault::Hold => trap.released.cancelled().await,
                Fault::LoseReply => {
                    self.perform(request, &bucket, &seen).await;
                    return Some(refusal(500, "InternalError"));
                }
                Fault::Stall => {
                    let reply = self.perform(request, &bucket, &seen).await;
                    trap.released.cancelled().await;
                    return Some(reply);
                }
                Fault::Reset { is_done } => {
                    if is_done {
                        self.perform(request, &bucket, &seen).await;
                    }
                    return None;
                }
            }
        }
        Some(self.perform(request, &bucket, &seen).await)
    }

    /// Answers as S3 does where s3s-fs differs: it makes a missing bucket, and takes a folder for an object.
    async fn perform(&self, request: http::Request<Body>, bucket: &str, seen: &Request) -> Response<Body> {
        if !BUCKETS.contains(&bucket) {
            return refusal(404, "NoSuchBucket");
        }
        let is_read = matches!(seen.method, Method::GET | Method::HEAD) && !seen.key.is_empty();
        let file = self.root.path().join(bucket).join(seen.key.replace("%3D", "="));
        if is_read && file.is_dir() {
            return refusal(404, "NoSuchKey");
        }
        let _turn = if seen.is_conditional { Some(self.conditional_turn.lock().await) } else { None };
        let reply = self.service.call(request).await.unwrap_or_else(|_| refusal(500, "InternalError"));
        let lag = *self.clock_lag.lock().unwrap();
        if seen.method == Method::PUT && !lag.is_zero() {
            std::fs::File::open(file).and_then(|file| file.set_modified(SystemTime::now() - lag)).ok();
        }
        reply
    }
}

fn describe(request: &http::Request<Body>) -> (String, Request) {
    let path = request.uri().path().trim_start_matches('/');
    let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
    let authorization = request.headers().get("authorization").and_then(|value| value.to_str().ok());
    let client = authorization.and_then(|value| value.split_once("Credential=")?.1.split('/').next());
    let seen = Request {
        client: client.unwrap_or_default().to_owned(),
        method: request.method().clone(),
        key: key.to_owned(),
        query: request.uri().query().unwrap_or_default().to_owned(),
        is_conditional: request.headers().contains_key("if-none-match"),
    };
    (bucket.to_owned(), seen)
}

fn refusal(status: u16, code: &str) -> Response<Body> {
    Response::builder().status(status).body(format!("<Error><Code>{code}</Code></Error>").into()).unwrap()
}
