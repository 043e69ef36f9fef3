//! Loopback by default, and mutual TLS on every port.

use arrow_flight::Empty;
use arrow_flight::flight_service_client::FlightServiceClient;
use ballista_core::serde::protobuf::executor_grpc_client::ExecutorGrpcClient;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{CancelTasksParams, UpdateTaskStatusParams};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::driver::{Driver, RBCM, assert_usual_predictions};
use super::{Cluster, Environment};

/// A new authority, and a certificate for loopback that it signed.
struct Credentials(TempDir);

impl Credentials {
    fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();

        let folder = tempfile::tempdir().unwrap();
        for (name, pem) in
            [("CA", authority.pem()), ("CERT", certificate.pem()), ("KEY", key.serialize_pem())]
        {
            std::fs::write(folder.path().join(name), pem).unwrap();
        }
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    fn pem(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn environment(&self) -> Environment {
        ["CA", "CERT", "KEY"].map(|name| (format!("DGP_TLS_{name}"), self.path(name))).to_vec()
    }

    fn identity(&self) -> Identity {
        Identity::from_pem(self.pem("CERT"), self.pem("KEY"))
    }
}

/// Whether the scheduler, an executor's task service and its Flight service each answer a harmless call.
async fn answers(cluster: &Cluster, tls: Option<ClientTlsConfig>) -> [bool; 3] {
    let connect = |address: &str| {
        let endpoint = |scheme| Endpoint::from_shared(format!("{scheme}://{address}")).unwrap();
        tls.clone().map_or(endpoint("http"), |tls| endpoint("https").tls_config(tls).unwrap()).connect_lazy()
    };
    let scheduler = connect(cluster.url().strip_prefix("df://").unwrap());
    let executor = connect(&cluster.executors[0].wait_for_log("listening on "));
    [
        SchedulerGrpcClient::new(scheduler)
            .update_task_status(UpdateTaskStatusParams::default())
            .await
            .is_ok(),
        ExecutorGrpcClient::new(executor.clone()).cancel_tasks(CancelTasksParams::default()).await.is_ok(),
        FlightServiceClient::new(executor).list_actions(Empty {}).await.is_ok(),
    ]
}

#[tokio::test]
async fn every_port_refuses_a_client_without_a_trusted_certificate() {
    let credentials = Credentials::new();
    let cluster = Cluster::with_environment(1, credentials.environment());
    let anonymous = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(credentials.pem("CA")));

    assert_eq!(answers(&cluster, Some(anonymous.clone().identity(credentials.identity()))).await, [true; 3]);
    assert_eq!(
        answers(&cluster, Some(anonymous.clone().identity(Credentials::new().identity()))).await,
        [false; 3]
    );
    assert_eq!(answers(&cluster, Some(anonymous)).await, [false; 3]);
    assert_eq!(answers(&cluster, None).await, [false; 3]);
}

#[test]
fn a_cluster_with_tls_serves_only_drivers_with_a_certificate() {
    let credentials = Credentials::new();
    let cluster = Cluster::with_environment(2, credentials.environment());
    let impatient = Driver::embedded().on(&cluster).with("DGP_CLUSTER_WAIT", "0");
    impatient.train(RBCM).fails(1, "give --tls-cert, --tls-key and --tls-ca");

    let mut driver = Driver::embedded().on(&cluster);
    driver.environment.extend(credentials.environment());
    assert_usual_predictions(&driver.train_and_predict(RBCM));
}

#[test]
fn an_executor_whose_certificate_has_another_name_is_told_so() {
    let credentials = Credentials::new();
    let cluster = Cluster::with_environment(0, credentials.environment());
    let mut executor = Driver::embedded().on(&cluster).with("DGP_CLUSTER_WAIT", "0");
    executor.environment.extend(credentials.environment());
    executor.start("executor --external-host localhost").fails(1, "not valid for name \"localhost\"");
    assert!(!cluster.scheduler.log().contains("joined"));
}

#[test]
fn servers_stay_on_loopback_unless_told_how_to_leave_it() {
    let cluster = Cluster::start(1);
    assert!(cluster.url().starts_with("df://127.0.0.1:"));
    assert!(cluster.executors[0].wait_for_log("listening on ").starts_with("127.0.0.1:"));
    for server in ["scheduler", "executor --external-host 127.0.0.1"] {
        Driver::embedded()
            .on(&cluster)
            .start(&format!("{server} --port 0 --host 0.0.0.0"))
            .fails(2, "or --insecure");
    }
}

#[test]
fn unusable_tls_files_are_named() {
    let credentials = Credentials::new();
    let scheduler_with = |name: &str, path: &str| {
        let mut driver = Driver::embedded();
        driver.environment.extend(credentials.environment());
        driver.with(name, path).start("scheduler --port 0").wait()
    };
    let stranger = Credentials::new();
    for (name, path, message) in [
        ("DGP_TLS_CA", "absent.pem", "--tls-ca absent.pem"),
        ("DGP_TLS_KEY", &credentials.path("CERT"), "holds no private key"),
        ("DGP_TLS_KEY", &stranger.path("KEY"), "do not fit together"),
    ] {
        let ended = scheduler_with(name, path);
        assert!(ended.code == Some(2) && ended.stderr.contains(message), "{ended:?}");
    }
}
