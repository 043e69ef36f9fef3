//! From a new socket to a known client: TLS, the startup message, and SCRAM.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Buf;
use pgwire::api::auth::Password;
use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramServerAuth, gen_salted_password};
use pgwire::api::auth::sasl::{SCRAM_SHA_256_METHOD, SCRAM_SHA_256_PLUS_METHOD};
use pgwire::messages::ProtocolVersion;
use pgwire::messages::startup::{Authentication, NegotiateProtocolVersion};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::failure::{Answer, Failure};
use super::wire::{Body, Outbox, Socket, read_length};
use crate::{Error, Result};

pub(super) const USER: &str = "dgp";

/// What a first message can start with, besides a protocol version.
const CANCEL_REQUEST: u32 = 80_877_102;
const TLS_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;
/// The longest message from someone who has not logged in.
const MOST_LOGIN_BYTES: usize = 10_000;

/// What a client must pass. The password is kept only salted and hashed.
pub(crate) struct Gate {
    tls: Option<TlsAcceptor>,
    password: Option<Password>,
    scram: ScramServerAuth,
    mechanisms: Vec<String>,
}

pub(super) enum Arrival {
    Client(Box<Client>),
    Cancel { id: i32, secret: i32 },
}

pub(super) struct Client {
    pub(super) reader: BufReader<ReadHalf<Box<dyn Socket>>>,
    pub(super) outbox: Outbox,
    /// The names and values of the startup message.
    pub(super) options: HashMap<String, String>,
}

impl Gate {
    /// `identity` is the PEM files of a certificate and its key.
    pub(crate) fn new(password: Option<&str>, identity: Option<(&Path, &Path)>) -> Result<Self> {
        let password = password.map(|password| {
            let salt = rand::random::<[u8; 16]>();
            Password::new(Some(salt.into()), gen_salted_password(password, &salt, SCRAM_ITERATIONS))
        });
        let mechanisms = vec![SCRAM_SHA_256_METHOD.into()];
        let mut gate = Self { tls: None, password, scram: ScramServerAuth::new(), mechanisms };
        if let Some((certificate, key)) = identity {
            gate.tls = Some(acceptor(certificate, key)?);
            // Channel binding is not defined for every kind of signature.
            if gate.scram.configure_certificate(&std::fs::read(certificate)?).is_ok() {
                gate.mechanisms.insert(0, SCRAM_SHA_256_PLUS_METHOD.into());
            }
        }
        Ok(gate)
    }

    pub(super) fn is_guarded(&self) -> bool {
        self.tls.is_some() && self.password.is_some()
    }

    pub(super) async fn receive(&self, socket: TcpStream) -> Answer<Arrival> {
        socket.set_nodelay(true)?;
        let (mut socket, mut is_encrypted) = (Box::new(socket) as Box<dyn Socket>, false);
        // These reads are not buffered, so nothing sent before the handshake can pass as encrypted.
        let (version, startup) = loop {
            let mut first = read_short(&mut socket).await?;
            match (first.0.try_get_u32()?, &self.tls) {
                (CANCEL_REQUEST, _) => {
                    return Ok(Arrival::Cancel {
                        id: first.0.try_get_i32()?,
                        secret: first.0.try_get_i32()?,
                    });
                }
                (TLS_REQUEST, Some(tls)) if !is_encrypted => {
                    socket.write_all(b"S").await?;
                    (socket, is_encrypted) = (Box::new(tls.accept(socket).await?), true);
                }
                (TLS_REQUEST | GSS_REQUEST, _) => socket.write_all(b"N").await?,
                (version, _) => break (version, first),
            }
        };
        let (reader, writer) = tokio::io::split(socket);
        let mut client =
            Client { reader: BufReader::new(reader), outbox: Outbox::new(writer), options: HashMap::new() };
        let outcome = if self.tls.is_some() && !is_encrypted {
            Err(Failure::new("28000", "this server takes only TLS; connect with sslmode=require or stricter"))
        } else {
            self.log_in(&mut client, version, startup).await
        };
        if let Err(failure) = &outcome {
            client.outbox.close(failure).await;
        }
        outcome.map(|()| Arrival::Client(Box::new(client)))
    }

    async fn log_in(&self, client: &mut Client, version: u32, mut startup: Body) -> Answer<()> {
        let (major, minor) = (version >> 16, version & 0xffff);
        if major != 3 {
            return Err(Failure::unsupported(format!("dgp speaks protocol 3, not {major}.{minor}")));
        }
        while let Some(name) = Some(startup.text()?).filter(|name| !name.is_empty()) {
            client.options.insert(name, startup.text()?);
        }
        let extensions: Vec<_> =
            client.options.keys().filter(|name| name.starts_with("_pq_.")).cloned().collect();
        if minor > 0 || !extensions.is_empty() {
            client
                .outbox
                .put(NegotiateProtocolVersion::new(ProtocolVersion::PROTOCOL3_0.into(), extensions))?;
        }
        let Some(password) = &self.password else { return Ok(()) };

        let mut first = client.ask(Authentication::SASL(self.mechanisms.clone())).await?;
        if !self.mechanisms.contains(&first.text()?) {
            return Err(Failure::new("28000", "log in by SCRAM-SHA-256"));
        }
        let (challenge, exchange) =
            self.scram.on_client_first_message(&first.value()?.unwrap_or_default(), password.clone())?;
        let proof = client.ask(Authentication::SASLContinue(challenge.into())).await?;
        match exchange.on_client_final_message(&proof.0) {
            Ok(signature) if client.options.get("user").is_some_and(|user| user == USER) => {
                client.outbox.put(Authentication::SASLFinal(signature.into()))
            }
            _ => Err(Failure::new(
                "28P01",
                format!("password authentication failed; log in as `{USER}` with the server's DGP_PASSWORD"),
            )),
        }
    }
}

impl Client {
    async fn ask(&mut self, question: Authentication) -> Answer<Body> {
        self.outbox.put(question)?;
        self.outbox.flush().await?;
        if self.reader.read_u8().await? != b'p' {
            return Err(Failure::protocol("expected the answer to the password challenge"));
        }
        read_short(&mut self.reader).await
    }
}

async fn read_short(socket: &mut (impl AsyncRead + Unpin)) -> Answer<Body> {
    match read_length(socket).await? {
        length @ ..=MOST_LOGIN_BYTES => Body::read(socket, length).await,
        _ => Err(Failure::protocol("it does not speak the PostgreSQL protocol")),
    }
}

fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    // The parser's own message could quote a key.
    let unreadable = |flag: &str, file: &Path, what: &str| {
        Error::input(format!("{flag}: {} is not a readable PEM file with {what}", file.display()))
    };
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| unreadable("--tls-cert", certificate, "a certificate"))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| unreadable("--tls-key", key, "a private key"))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but all of dgp's TLS uses it")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            Error::input(format!("--tls-cert and --tls-key cannot be used together: {error}"))
        })?;
    config.alpn_protocols = vec![b"postgresql".into()];
    Ok(Arc::new(config).into())
}
