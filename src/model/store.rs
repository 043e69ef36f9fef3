//! Finds models by name, opens their versions, and promotes, prunes and drops them.

use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;

use super::journal::{self, State};
use super::manifest::check_format;
use super::{Manifest, Memo, Specification};
use crate::error::{Condition, suggestion};
use crate::storage::{Claim, Lease, Location};
use crate::{Error, Result};

const VERSIONS: &str = "versions";
const CHECKPOINTS: &str = "_checkpoints";

/// Which version a reference means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Selector {
    Current,
    Latest,
    Number(u64),
}

impl Selector {
    /// Splits `MODEL@3`, `MODEL@latest` or `MODEL@current`. Any other `@` is part of the name.
    pub(crate) fn split(reference: &str) -> (&str, Option<Self>) {
        let selector = reference.rsplit_once('@').and_then(|(name, version)| match version {
            "current" => Some((name, Self::Current)),
            "latest" => Some((name, Self::Latest)),
            _ => Some((name, Self::Number(version.parse().ok()?))),
        });
        selector.map_or((reference, None), |(name, selector)| (name, Some(selector)))
    }
}

/// The folder that holds the models known by a bare name.
#[derive(Clone)]
pub(crate) struct Warehouse {
    pub(crate) location: Location,
    pub(crate) runtime: Arc<RuntimeEnv>,
}

impl Warehouse {
    /// Where a model is or would be: at a path or URL if `name` has a slash, else in the warehouse.
    pub(crate) fn store(&self, name: &str) -> Result<ModelStore> {
        let location = if name.contains('/') {
            Location::parse(name)?
        } else if name.is_empty()
            || name.starts_with(['.', '_'])
            || name.contains(|c: char| c.is_control() || c == '\\')
        {
            return Err(Error::input(format!(
                "`{}` cannot name a model; use a name that starts with a letter or digit, or a path with a slash",
                name.escape_debug()
            )));
        } else {
            self.location.join(name)
        };
        Ok(ModelStore { name: name.to_string(), location, runtime: Arc::clone(&self.runtime) })
    }

    /// Every model with a version, by name.
    pub(crate) async fn models(&self) -> Result<Vec<(ModelStore, State)>> {
        let mut models = Vec::new();
        for store in
            subfolders(&self.runtime, &self.location).await?.iter().filter_map(|name| self.store(name).ok())
        {
            match store.state().await {
                Ok(state) if state.versions.is_empty() => {}
                Ok(state) => models.push((store, state)),
                Err(error) => log::warn!("{error}"),
            }
        }
        Ok(models)
    }

    /// Every model's name, also where a first run was killed before it stored a version.
    pub(crate) async fn names_with_files(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for store in
            subfolders(&self.runtime, &self.location).await?.iter().filter_map(|name| self.store(name).ok())
        {
            if store.has_files().await? {
                names.push(store.name);
            }
        }
        Ok(names)
    }

    /// The model's store and state. A name in another case serves where it alone matches.
    pub(crate) async fn find(&self, store: ModelStore) -> Result<(ModelStore, State)> {
        let state = store.state().await?;
        if state.versions.is_empty() && !store.name.contains('/') {
            let mut names = subfolders(&self.runtime, &self.location).await?;
            names.retain(|name| name.to_lowercase() == store.name.to_lowercase());
            if let [name] = names.as_slice() {
                let store = self.store(name)?;
                return store.state().await.map(|state| (store, state));
            }
        }
        Ok((store, state))
    }

    pub(crate) async fn not_found(&self, store: &ModelStore) -> Error {
        let names = subfolders(&self.runtime, &self.location).await.unwrap_or_default();
        let others =
            names.iter().map(String::as_str).filter(|name| *name != store.name && !name.starts_with('_'));
        Error::not_found(format!(
            "there is no model `{}` at {}{}",
            store.name,
            store.location,
            suggestion(&store.name, others)
        ))
        .with_condition(Condition::UnknownModel)
    }
}

async fn subfolders(runtime: &RuntimeEnv, folder: &Location) -> Result<Vec<String>> {
    let listing = folder
        .store(runtime)?
        .list_with_delimiter(Some(folder.path()))
        .await
        .map_err(|error| folder.explain(error))?;
    let mut names: Vec<_> =
        listing.common_prefixes.into_iter().map(|path| folder.with_path(path).name().to_string()).collect();
    names.sort();
    Ok(names)
}

/// One version, opened.
#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub(crate) name: String,
    pub(crate) version: u64,
    pub(crate) is_current: bool,
    pub(crate) folder: Location,
    pub(crate) manifest: Arc<Manifest>,
}

impl Model {
    pub(crate) fn specification(&self) -> &Specification {
        &self.manifest.specification
    }

    /// `name@version`.
    pub(crate) fn reference(&self) -> String {
        format!("{}@{}", self.name, self.version)
    }
}

/// All the versions of one model.
#[derive(Clone)]
pub(crate) struct ModelStore {
    pub(crate) name: String,
    pub(crate) location: Location,
    pub(super) runtime: Arc<RuntimeEnv>,
}

impl ModelStore {
    pub(crate) async fn state(&self) -> Result<State> {
        Ok(journal::read(&self.runtime, &self.location).await?.1)
    }

    pub(crate) async fn has_files(&self) -> Result<bool> {
        Ok(subfolders(&self.runtime, &self.location.join(VERSIONS))
            .await?
            .iter()
            .any(|name| journal::is_version_folder(name))
            || !self.checkpoints().list(&self.runtime).await?.is_empty())
    }

    pub(super) fn version_folder(&self, name: &str) -> Location {
        self.location.join(VERSIONS).join(name)
    }

    pub(crate) fn checkpoints(&self) -> Location {
        self.location.join(CHECKPOINTS)
    }

    /// The folders that dgp writes in the model's own.
    pub(crate) fn own_folders(&self) -> [Location; 3] {
        [VERSIONS, CHECKPOINTS, journal::FOLDER].map(|name| self.location.join(name))
    }

    /// Whether writing at `location` could replace some of the model's files.
    pub(crate) fn holds(&self, location: &Location) -> bool {
        self.own_folders().iter().any(|folder| location.starts_with(folder) || folder.starts_with(location))
    }

    pub(crate) fn exists_already(&self) -> Error {
        Error::input(format!(
            "the model `{}` exists already; use CREATE OR REPLACE MODEL to add a version",
            self.name
        ))
        .with_condition(Condition::ModelExists)
    }

    fn select<'a>(&self, state: &'a State, selector: Selector) -> Result<&'a journal::Entry> {
        let name = &self.name;
        let version = match selector {
            Selector::Number(version) => Some(version),
            Selector::Latest => state.versions.last().map(|entry| entry.version),
            Selector::Current => state.current(),
        };
        let version = version.ok_or_else(|| {
            Error::not_found(format!(
                "the model `{name}` has no current version; promote one, or name one as `{name}@latest`"
            ))
        })?;
        state.entry(version).ok_or_else(|| {
            let known: Vec<_> = state.versions.iter().map(|entry| entry.version.to_string()).collect();
            Error::not_found(format!(
                "the model `{name}` has no version {version}; it has {}",
                known.join(", ")
            ))
        })
    }

    pub(crate) async fn open(&self, state: &State, selector: Selector) -> Result<Model> {
        static MANIFESTS: Memo<Manifest> = Memo::new();
        let entry = self.select(state, selector)?;
        let (folder, blob) = (self.version_folder(&entry.folder), &entry.manifest);
        let load = async {
            let json = blob.read_unchecked(&self.runtime, &folder).await?;
            check_format(&blob.location(&folder)?, &json)?;
            blob.check(&folder, &json)?;
            Manifest::parse(&blob.location(&folder)?, &json)
        };
        let manifest = MANIFESTS.get(&folder, blob, load).await?;
        let is_current = state.current() == Some(entry.version);
        Ok(Model { name: self.name.clone(), version: entry.version, is_current, folder, manifest })
    }

    /// Makes `version` current if `allowed` accepts the version that is current at that moment.
    pub(crate) async fn promote(&self, version: u64, allowed: impl Fn(Option<u64>) -> bool) -> Result<bool> {
        journal::update(&self.runtime, &self.location, |state| {
            self.select(state, Selector::Number(version))?;
            let allowed = allowed(state.current());
            if allowed {
                state.make_current(version);
            }
            Ok(allowed)
        })
        .await
    }

    /// Goes back to the version that was current before, and returns it.
    pub(crate) async fn roll_back(&self) -> Result<u64> {
        journal::update(&self.runtime, &self.location, |state| {
            state.promotions.pop();
            state.current().ok_or_else(|| {
                Error::input(format!(
                    "no earlier version of `{}` was current; promote one by its number",
                    self.name
                ))
            })
        })
        .await
    }

    /// Removes all but the newest `keep` versions and the current one, and what dead runs left.
    pub(crate) async fn prune(&self, keep: usize) -> Result<Vec<u64>> {
        let removed = journal::update(&self.runtime, &self.location, |state| {
            let old = state.versions.iter().rev().skip(keep).map(|entry| entry.version);
            let removed: Vec<u64> = old.filter(|&version| Some(version) != state.current()).collect();
            state.versions.retain(|entry| !removed.contains(&entry.version));
            state.promotions.retain(|version| !removed.contains(version));
            Ok(removed)
        })
        .await?;
        self.sweep().await?;
        Ok(removed)
    }

    /// Removes the folders that are neither listed nor in the making. True if nothing needs the log any more.
    async fn sweep(&self) -> Result<bool> {
        let (mut idle, mut lapsed, mut quiet) = (Vec::new(), Vec::new(), true);
        for name in subfolders(&self.runtime, &self.location.join(VERSIONS)).await? {
            match Lease::claim_on(&self.runtime, &self.version_folder(&name)).await? {
                Claim::Live => quiet = false,
                _ if !journal::is_version_folder(&name) => {}
                Claim::Lapsed => lapsed.push(name),
                Claim::Void => idle.push(name),
            }
        }
        // A writer gives up its lease only after it has published, so the log is read second. One that is only
        // paused races with this change for the next entry, and so either keeps its files or cannot publish.
        let state = journal::update(&self.runtime, &self.location, |state| {
            lapsed.iter().for_each(|name| state.abandon(name));
            Ok(state.clone())
        })
        .await?;
        for name in idle.iter().chain(&lapsed).filter(|name| !state.lists(name)) {
            self.version_folder(name).remove_all(&self.runtime).await?;
        }
        if quiet {
            self.checkpoints().remove_all(&self.runtime).await?;
        }
        self.remove_empty_folders();
        Ok(quiet && state.versions.is_empty() && state.abandoned.is_empty())
    }

    /// Removes every version. Files that dgp did not write stay.
    pub(crate) async fn remove(&self) -> Result<()> {
        journal::update(&self.runtime, &self.location, |state| {
            (state.versions, state.promotions) = Default::default();
            Ok(())
        })
        .await?;
        let entries = journal::entries(&self.runtime, &self.location).await?;
        if self.sweep().await? {
            for (_, file) in entries {
                file.remove(&self.runtime).await?;
            }
            self.remove_empty_folders();
        }
        Ok(())
    }

    pub(crate) fn remove_empty_folders(&self) {
        for folder in self.own_folders().iter().chain([&self.location]).filter_map(Location::local_path) {
            // This fails, as it should, on a folder that holds anything.
            std::fs::remove_dir(folder).ok();
        }
    }
}
