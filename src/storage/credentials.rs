//! Connecting to a bucket with the credentials in this process's environment.
//!
//! Given none, object_store asks the cloud's instance metadata service. Each check here mirrors its
//! order of providers, so that this only happens on request.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::client::SpawnedReqwestConnector;
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use url::Url;

use crate::error::{Error, ErrorKind, Result};

const METADATA_OPT_IN: &str = "DGP_INSTANCE_CREDENTIALS";

/// A client of the bucket at `url`. It sends nothing yet.
pub(super) fn connect(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    let bucket = url.host_str().unwrap_or_default();
    let connector = SpawnedReqwestConnector::new(super::background().clone());
    let require = |found: bool, remedy: &str| {
        if found || is_true(std::env::var(METADATA_OPT_IN).ok()) {
            return Ok(());
        }
        let message = format!(
            "no credentials for {url}: set {remedy}, or {METADATA_OPT_IN}=true to use this cloud machine's own identity"
        );
        Err(Error::new(ErrorKind::Denied, message))
    };
    let misconfigured =
        |error| Error::input(format!("the environment's settings for {url} are wrong: {error}"));

    // The three builders have the same methods, but no trait in common.
    macro_rules! build {
        ($builder:expr) => {{
            let builder = $builder.with_retry(retries()).with_http_connector(connector);
            Arc::new(builder.build().map_err(misconfigured)?)
        }};
    }

    Ok(match url.scheme() {
        "s3" => {
            let builder = AmazonS3Builder::from_env();
            require(
                s3_has_credentials(&builder),
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_SKIP_SIGNATURE=true for a public bucket",
            )?;
            build!(with_s3_endpoint(builder)?.with_bucket_name(bucket))
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket);
            require(
                google_has_credentials(&builder) || has_gcloud_login(),
                "GOOGLE_APPLICATION_CREDENTIALS, or GOOGLE_SKIP_SIGNATURE=true for a public bucket",
            )?;
            build!(builder)
        }
        "az" => {
            let builder = MicrosoftAzureBuilder::from_env().with_container_name(bucket);
            require(
                azure_has_credentials(&builder),
                "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
            )?;
            build!(builder)
        }
        scheme => return Err(Error::input(format!("{scheme}:// URLs are not supported"))),
    })
}

/// Rides out a burst of 500 and 503 replies, and gives up on a dead store within a minute or so.
fn retries() -> RetryConfig {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(5),
        base: 3.0,
    };
    RetryConfig { backoff, max_retries: 10, retry_timeout: Duration::from_secs(45) }
}

/// Checks a custom endpoint, on which object_store would panic, and takes `http://` in it as consent to HTTP.
fn with_s3_endpoint(builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
    let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
    let Some(endpoint) = keys.iter().find_map(|key| builder.get_config_value(key)) else {
        return Ok(builder);
    };
    let is_plain = endpoint.parse::<http::Uri>().is_ok() && !endpoint.contains('@');
    match Url::parse(&endpoint).as_ref().map(Url::scheme) {
        Ok("https") if is_plain => Ok(builder),
        Ok("http") if is_plain && std::env::var_os("AWS_ALLOW_HTTP").is_none() => {
            Ok(builder.with_allow_http(true))
        }
        Ok("http") if is_plain => Ok(builder),
        _ => {
            Err(Error::input("AWS_ENDPOINT_URL must be a URL such as https://HOST:PORT, without credentials"))
        }
    }
}

fn s3_has_credentials(builder: &AmazonS3Builder) -> bool {
    use AmazonS3ConfigKey::*;
    let has = |key| builder.get_config_value(&key).is_some_and(|value| !value.is_empty());
    (has(AccessKeyId) && has(SecretAccessKey))
        || (has(WebIdentityTokenFile) && has(RoleArn))
        || is_true(builder.get_config_value(&SkipSignature))
}

fn google_has_credentials(builder: &GoogleCloudStorageBuilder) -> bool {
    use GoogleConfigKey::*;
    [ServiceAccount, ServiceAccountKey, ApplicationCredentials]
        .iter()
        .any(|key| builder.get_config_value(key).is_some())
        || is_true(builder.get_config_value(&SkipSignature))
}

fn has_gcloud_login() -> bool {
    let file = ".config/gcloud/application_default_credentials.json";
    std::env::var_os("HOME").is_some_and(|home| std::path::Path::new(&home).join(file).exists())
}

fn azure_has_credentials(builder: &MicrosoftAzureBuilder) -> bool {
    use AzureConfigKey::*;
    let has = |key| builder.get_config_value(&key).is_some();
    has(AccessKey)
        || has(Token)
        || has(SasKey)
        || (has(ClientId) && has(AuthorityId) && (has(ClientSecret) || has(FederatedTokenFile)))
        || [UseAzureCli, UseEmulator, SkipSignature].iter().any(|key| is_true(builder.get_config_value(key)))
}

fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| ["1", "true", "on", "yes"].contains(&value.to_ascii_lowercase().as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn incomplete_settings_do_not_count_as_credentials() {
        let s3 = AmazonS3Builder::new().with_access_key_id("id");
        assert!(!s3_has_credentials(&s3));
        assert!(s3_has_credentials(&s3.with_secret_access_key("secret")));

        let google = GoogleCloudStorageBuilder::new();
        assert!(!google_has_credentials(&google));
        assert!(google_has_credentials(&google.with_service_account_path("key.json")));

        let azure =
            MicrosoftAzureBuilder::new().with_account("account").with_client_id("id").with_tenant_id("id");
        assert!(!azure_has_credentials(&azure));
        assert!(azure_has_credentials(&azure.with_client_secret("secret")));
    }
}
