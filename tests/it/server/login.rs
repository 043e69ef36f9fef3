//! Passwords and TLS.

use super::Server;
use crate::support::Workspace;

const PASSWORD: &str = "correct-horse";
const TLS: &str = "--tls-cert cert.pem --tls-key key.pem";

fn with_certificate() -> Workspace {
    let (home, identity) =
        (Workspace::new(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    home.write("cert.pem", identity.cert.pem());
    home.write("key.pem", identity.signing_key.serialize_pem());
    home
}

#[test]
fn only_the_user_dgp_with_the_password_gets_in() {
    let mut home = Workspace::new();
    home.environment.extend([("DGP_PASSWORD".into(), PASSWORD.into()), ("DGP_LOG".into(), "debug".into())]);
    let mut server = Server::start(&home, "");
    server.refuses("dbname=dgp", "SELECT 1", "no password supplied");
    server.refuses("password=wrong", "SELECT 1", "password authentication failed");
    server.variables.push(("PGPASSWORD", PASSWORD.into()));
    server.refuses("user=postgres", "SELECT 1", "password authentication failed");
    assert_eq!(server.psql("SELECT 1"), "1");
    assert!(!server.process.log().contains(PASSWORD));
}

#[test]
fn with_a_certificate_every_client_uses_tls() {
    let mut home = with_certificate();
    home.environment.push(("DGP_PASSWORD".into(), PASSWORD.into()));
    let mut server = Server::start(&home, TLS);
    server.variables.push(("PGPASSWORD", PASSWORD.into()));
    server.refuses("sslmode=disable", "SELECT 1", "takes only TLS");
    let strict = [("PGSSLMODE", "verify-ca"), ("PGSSLROOTCERT", "cert.pem"), ("PGCHANNELBINDING", "require")];
    server.variables.extend(strict.map(|(name, value)| (name, value.into())));
    assert_eq!(server.psql("SELECT 1"), "1");
    server.refuses("dgp", "SELECT * FROM read_csv('key.pem')", "private key");
}

#[test]
fn an_unsafe_or_broken_setup_does_not_start() {
    let mut home = with_certificate();
    home.dgp(&format!("serve --port 0 --host 0.0.0.0 {TLS}")).fails(2, "needs a password");
    home.dgp("serve --port 0 --tls-cert key.pem --tls-key key.pem").fails(2, "with a certificate");
    home.dgp(&format!("scheduler --port 0 {TLS}")).fails(2, "needs --tls-ca");
    home.environment.push(("DGP_PASSWORD".into(), PASSWORD.into()));
    home.dgp("serve --port 0 --host 0.0.0.0").fails(2, "--tls-cert");
    home.environment.push(("DGP_PASSWORD".into(), String::new()));
    home.dgp("serve --port 0").fails(2, "DGP_PASSWORD is empty");
}
