//! Connecting to a bucket with the credentials in this process's environment.
//!
//! Given none, object_store asks the cloud's instance metadata service. Each check here mirrors its
//! order of providers, so that this only happens on request, and the transport refuses what they miss.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{ObjectStore, StaticCredentialProvider};
use url::Url;

use super::transport::{Connector, retries};
use crate::error::{Error, ErrorKind, Result};

const METADATA_OPT_IN: &str = "DGP_INSTANCE_CREDENTIALS";

/// A client of the bucket at `url`. It sends nothing yet.
pub(super) fn connect(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    let bucket = url.host_str().unwrap_or_default();
    let may_ask_machine = is_true(std::env::var(METADATA_OPT_IN).ok());
    let refusal = |remedy: &str| {
        let message = format!(
            "no credentials for {url}: set {remedy}, or {METADATA_OPT_IN}=true to use this cloud machine's own identity"
        );
        Error::new(ErrorKind::Denied, message)
    };
    let require =
        |found: bool, remedy: &str| if found || may_ask_machine { Ok(()) } else { Err(refusal(remedy)) };
    let connector =
        Connector::new(url.to_string(), (!may_ask_machine).then(|| refusal("the store's variables")));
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
            let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
            let endpoint = keys.iter().find_map(|key| builder.get_config_value(key));
            let is_http = consents_to_http(endpoint, "AWS_ENDPOINT_URL", "AWS_ALLOW_HTTP")?;
            build!(if is_http { builder.with_allow_http(true) } else { builder }.with_bucket_name(bucket))
        }
        "gs" => {
            let mut builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket);
            consents_to_http(
                builder.get_config_value(&GoogleConfigKey::BaseUrl),
                "GOOGLE_BASE_URL",
                "GOOGLE_ALLOW_HTTP",
            )?;
            match google_has_credentials(&builder) {
                // object_store signs writes even so, with a token of the machine's.
                Ok(false) | Err(_) if is_true(builder.get_config_value(&GoogleConfigKey::SkipSignature)) => {
                    let nobody = StaticCredentialProvider::new(GcpCredential { bearer: String::new() });
                    builder = builder.with_credentials(Arc::new(nobody));
                }
                found => require(
                    found?,
                    "GOOGLE_APPLICATION_CREDENTIALS, or GOOGLE_SKIP_SIGNATURE=true for a public bucket",
                )?,
            }
            build!(builder)
        }
        "az" => {
            let builder = MicrosoftAzureBuilder::from_env().with_container_name(bucket);
            require(
                azure_has_credentials(&builder),
                "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
            )?;
            let endpoint = builder.get_config_value(&AzureConfigKey::Endpoint);
            let is_http = consents_to_http(endpoint, "AZURE_STORAGE_ENDPOINT", "AZURE_ALLOW_HTTP")?;
            build!(if is_http { builder.with_allow_http(true) } else { builder })
        }
        scheme => return Err(Error::input(format!("{scheme}:// URLs are not supported"))),
    })
}

/// Checks a custom endpoint, on which object_store would panic. `http://` in it is consent to HTTP, unless the
/// variable `choice` has the last word.
fn consents_to_http(endpoint: Option<String>, variable: &str, choice: &str) -> Result<bool> {
    let Some(endpoint) = endpoint else { return Ok(false) };
    let is_plain = endpoint.parse::<http::Uri>().is_ok() && !endpoint.contains('@');
    match Url::parse(&endpoint).as_ref().map(Url::scheme) {
        Ok("https") if is_plain => Ok(false),
        Ok("http") if is_plain => Ok(std::env::var_os(choice).is_none()),
        _ => Err(Error::input(format!(
            "{variable} must be a URL such as https://HOST:PORT, without credentials"
        ))),
    }
}

fn s3_has_credentials(builder: &AmazonS3Builder) -> bool {
    use AmazonS3ConfigKey::*;
    let has = |key| builder.get_config_value(&key).is_some_and(|value| !value.is_empty());
    (has(AccessKeyId) && has(SecretAccessKey))
        || (has(WebIdentityTokenFile) && has(RoleArn))
        || is_true(builder.get_config_value(&SkipSignature))
}

/// Fails on a credentials file of a kind that object_store cannot use.
fn google_has_credentials(builder: &GoogleCloudStorageBuilder) -> Result<bool> {
    use GoogleConfigKey::*;
    if [ServiceAccount, ServiceAccountKey].iter().any(|key| builder.get_config_value(key).is_some()) {
        return Ok(true);
    }
    let Some(file) =
        builder.get_config_value(&ApplicationCredentials).map(PathBuf::from).or_else(gcloud_login)
    else {
        return Ok(false);
    };
    let unusable = |why: String| {
        let remedy = "set GOOGLE_APPLICATION_CREDENTIALS to a service account's key";
        Error::new(
            ErrorKind::Denied,
            format!("cannot use the credentials in {}: {why}; {remedy}", file.display()),
        )
    };
    let json = std::fs::read(&file).map_err(|error| unusable(error.to_string()))?;
    let content: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
    match content["type"].as_str() {
        Some("service_account" | "authorized_user") => Ok(true),
        Some(kind) => Err(unusable(format!("their type `{kind}` is not supported"))),
        None => Err(unusable("it is not JSON with a `type`".to_owned())),
    }
}

fn gcloud_login() -> Option<PathBuf> {
    let file =
        Path::new(&std::env::var_os("HOME")?).join(".config/gcloud/application_default_credentials.json");
    file.exists().then_some(file)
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

        let azure =
            MicrosoftAzureBuilder::new().with_account("account").with_client_id("id").with_tenant_id("id");
        assert!(!azure_has_credentials(&azure));
        assert!(azure_has_credentials(&azure.with_client_secret("secret")));
    }
}
