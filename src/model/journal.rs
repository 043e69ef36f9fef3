//! A model's log: numbered files, of which the highest holds the model's whole state.
//!
//! A change is one conditional put of the next number. Of two writers one wins, and the other reads
//! the new state and tries again.

use datafusion::execution::runtime_env::RuntimeEnv;
use serde::{Deserialize, Serialize};

use super::blob::damaged;
use super::manifest::check_format;
use super::{Blob, FORMAT_VERSION};
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

pub(super) const FOLDER: &str = "log";
const MOST_ATTEMPTS: usize = 200;
const MOST_ABANDONED: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    format_version: u64,
    /// Makes rival entries differ, so that a writer can recognise its own.
    writer: String,
    pub(super) last_version: u64,
    pub(crate) versions: Vec<Entry>,
    /// The versions that have been current, the present one last.
    pub(super) promotions: Vec<u64>,
    /// The folders that pruning took from runs whose leases had lapsed. Such a run may wake, and must not publish.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) abandoned: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) version: u64,
    pub(super) folder: String,
    pub(super) manifest: Blob,
    /// A hash of the query, options and input files, if those decide the result.
    pub(crate) fingerprint: Option<String>,
}

impl State {
    pub(crate) fn current(&self) -> Option<u64> {
        self.promotions.last().copied()
    }

    pub(super) fn entry(&self, version: u64) -> Option<&Entry> {
        self.versions.iter().find(|entry| entry.version == version)
    }

    pub(super) fn lists(&self, folder: &str) -> bool {
        self.versions.iter().any(|entry| entry.folder == folder)
    }

    /// Bars a folder from becoming a version, unless it is one.
    pub(super) fn abandon(&mut self, folder: &String) {
        if !self.lists(folder) && !self.abandoned.contains(folder) {
            self.abandoned.insert(0, folder.clone());
            self.abandoned.truncate(MOST_ABANDONED);
        }
    }

    pub(super) fn make_current(&mut self, version: u64) {
        if self.current() != Some(version) {
            self.promotions.retain(|&earlier| earlier != version);
            self.promotions.push(version);
        }
    }
}

fn file(model: &Location, number: u64) -> Location {
    model.join(&format!("{FOLDER}/{number:010}.json"))
}

fn number(name: &str) -> Option<u64> {
    name.strip_suffix(".json").filter(|digits| digits.len() == 10)?.parse().ok()
}

/// The log's entries, oldest first, with their numbers.
pub(super) async fn entries(runtime: &RuntimeEnv, model: &Location) -> Result<Vec<(u64, Location)>> {
    let objects = model.join(FOLDER).list(runtime).await?;
    Ok(objects
        .iter()
        .filter_map(|object| number(object.location.filename()?))
        .map(|number| (number, file(model, number)))
        .collect())
}

/// The newest entry, without the changes of thread that would slow a server's every prediction. Whatever goes wrong
/// here, the store's own reading explains.
fn newest_on_disk(model: &Location) -> Option<(u64, Vec<u8>)> {
    let names = model.join(FOLDER).local_path()?.read_dir().ok()?.collect::<Result<Vec<_>, _>>().ok()?;
    let newest = names.iter().filter_map(|entry| number(entry.file_name().to_str()?)).max()?;
    Some((newest, std::fs::read(file(model, newest).local_path()?).ok()?))
}

/// The newest state and its number; 0 where there is no model.
pub(super) async fn read(runtime: &RuntimeEnv, model: &Location) -> Result<(u64, State)> {
    let (number, json) = match newest_on_disk(model) {
        Some(newest) => newest,
        None => match entries(runtime, model).await?.pop() {
            Some((number, file)) => (number, file.read(runtime).await?.into()),
            None => return Ok((0, State::default())),
        },
    };
    let file = file(model, number);
    check_format(&file, &json)?;
    let state: State = serde_json::from_slice(&json).map_err(|_| damaged(&file))?;
    if state.versions.iter().all(|entry| is_version_folder(&entry.folder)) {
        Ok((number, state))
    } else {
        Err(damaged(&file))
    }
}

pub(super) fn is_version_folder(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Applies `change` to the newest state, again if another writer came first.
pub(super) async fn update<T>(
    runtime: &RuntimeEnv,
    model: &Location,
    mut change: impl FnMut(&mut State) -> Result<T>,
) -> Result<T> {
    for _ in 0..MOST_ATTEMPTS {
        let (number, before) = read(runtime, model).await?;
        let mut state = before.clone();
        let outcome = change(&mut state)?;
        if state == before {
            return Ok(outcome);
        }
        (state.format_version, state.writer) = (FORMAT_VERSION, uuid::Uuid::new_v4().to_string());
        let entry = file(model, number + 1);
        if entry.create(runtime, serde_json::to_vec_pretty(&state)?.into()).await? {
            if number == 0 || !is_gone(runtime, &file(model, number), &before).await {
                return Ok(outcome);
            }
            // The model was dropped meanwhile, and this entry would bring back versions that have no files.
            entry.remove(runtime).await?;
        }
    }
    Err(Error::failed(format!("other writers keep changing the model {model}; try again")))
}

/// Whether `file`, which held `state`, is known to hold it no longer.
async fn is_gone(runtime: &RuntimeEnv, file: &Location, state: &State) -> bool {
    match file.read(runtime).await {
        Ok(json) => !serde_json::from_slice(&json).is_ok_and(|found: State| found.writer == state.writer),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}
