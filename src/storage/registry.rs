//! The object stores of one process, each connected when first named.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::ObjectStore;
use url::Url;

use super::remote::RemoteStore;
use super::{Location, credentials};

/// Resolves URLs with this process's own credentials, so that none travel in a plan.
#[derive(Debug, Default)]
pub(crate) struct Stores {
    connected: DefaultObjectStoreRegistry,
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.connected.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if let Ok(store) = self.connected.get_store(url) {
            return Ok(store);
        }
        let bucket = Location::parse(&url[..url::Position::BeforePath])?;
        let client = credentials::connect(bucket.store_url().as_ref())?;
        let store: Arc<dyn ObjectStore> = Arc::new(RemoteStore::new(bucket, client));
        self.connected.register_store(url, Arc::clone(&store));
        Ok(store)
    }
}
