//! Kept tables in the warehouse: parts that never change, and a log whose highest entry lists them all.
//!
//! A change writes its parts, and then takes effect by one conditional put of the next entry.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::Cursor;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::runtime_env::RuntimeEnv;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use twox_hash::XxHash3_64;

use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

const FORMAT_VERSION: u64 = 1;
const LOG: &str = "log";
const PARTS: &str = "parts";
/// Older entries are removed.
const ENTRIES_KEPT: u64 = 64;
/// A part that no entry lists may belong to a change under way, unless it is this old.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Listing {
    pub(super) schemas: BTreeSet<String>,
    /// By full name.
    pub(super) tables: BTreeMap<String, Table>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Table {
    /// Its catalogue, its schema and its own name.
    pub(super) name: [String; 3],
    /// At least one, which gives the columns. A view's has no rows.
    pub(super) parts: Vec<String>,
    /// The SQL of each column's default.
    pub(super) defaults: BTreeMap<String, String>,
    pub(super) view: Option<View>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct View {
    pub(super) definition: String,
    pub(super) is_external_table: bool,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    format_version: u64,
    /// Makes rival entries differ, so that a writer can recognise its own.
    writer: String,
    #[serde(flatten)]
    listing: Listing,
}

/// One entry of the log, with the rows of its parts.
#[derive(Default)]
pub(super) struct Contents {
    number: u64,
    pub(super) listing: Listing,
    pub(super) rows: HashMap<String, RecordBatch>,
}

pub(super) struct Shelf {
    folder: Location,
    runtime: Arc<RuntimeEnv>,
    /// Held while a statement changes tables.
    pub(super) turn: Mutex<()>,
    known: Mutex<Arc<Contents>>,
}

fn damaged(file: &Location) -> Error {
    Error::failed(format!("the kept tables' file {file} is damaged or missing; restore it"))
}

fn checksum(bytes: &[u8]) -> String {
    format!("{:016x}", XxHash3_64::oneshot(bytes))
}

impl Listing {
    fn parts(&self) -> impl Iterator<Item = &String> {
        self.tables.values().flat_map(|table| &table.parts)
    }
}

impl Shelf {
    /// Reads the tables, and removes the parts that killed servers left.
    pub(super) async fn open(folder: Location, runtime: Arc<RuntimeEnv>) -> Result<Self> {
        let shelf = Self { folder, runtime, turn: Mutex::default(), known: Mutex::default() };
        let contents = shelf.newest().await?;
        for part in shelf.folder.join(PARTS).list(&shelf.runtime).await? {
            let is_old =
                SystemTime::from(part.last_modified).elapsed().is_ok_and(|age| age > ABANDONED_AFTER);
            let file = shelf.folder.with_path(part.location);
            if is_old && contents.number > 0 && !contents.rows.contains_key(file.name()) {
                file.remove(&shelf.runtime).await.ok();
            }
        }
        Ok(shelf)
    }

    fn entry_file(&self, number: u64) -> Location {
        self.folder.join(&format!("{LOG}/{number:010}.json"))
    }

    async fn last_number(&self) -> Result<u64> {
        let entries = self.folder.join(LOG).list(&self.runtime).await?;
        let numbers =
            entries.iter().filter_map(|entry| entry.location.filename()?.strip_suffix(".json")?.parse().ok());
        Ok(numbers.max().unwrap_or(0))
    }

    pub(super) async fn newest(&self) -> Result<Arc<Contents>> {
        let mut known = self.known.lock().await;
        let mut number = self.last_number().await?;
        while number != known.number {
            let outcome = self.read(number, &known).await;
            // A later change may have removed what this entry lists.
            let later = if outcome.is_err() { self.last_number().await? } else { number };
            if later == number {
                *known = Arc::new(outcome?);
            }
            number = later;
        }
        Ok(Arc::clone(&known))
    }

    async fn read(&self, number: u64, known: &Contents) -> Result<Contents> {
        if number == 0 {
            return Ok(Contents::default());
        }
        let file = self.entry_file(number);
        let entry: serde_json::Value =
            serde_json::from_slice(&file.read(&self.runtime).await?).map_err(|_| damaged(&file))?;
        if entry["format_version"].as_u64().is_some_and(|version| version > FORMAT_VERSION) {
            return Err(Error::input(format!(
                "{file} was written by a later dgp; upgrade to use its tables"
            )));
        }
        let Entry { listing, .. } = serde_json::from_value(entry).map_err(|_| damaged(&file))?;
        let leads_outside = |part: &String| part.contains(['/', '\\']) || part.starts_with('.');
        if listing.tables.values().any(|table| table.parts.is_empty()) || listing.parts().any(leads_outside) {
            return Err(damaged(&file));
        }
        let mut rows = HashMap::new();
        for part in listing.parts() {
            let batch = match known.rows.get(part) {
                Some(batch) => batch.clone(),
                None => self.read_part(part).await?,
            };
            rows.insert(part.clone(), batch);
        }
        Ok(Contents { number, listing, rows })
    }

    async fn read_part(&self, name: &str) -> Result<RecordBatch> {
        let file = self.folder.join(PARTS).join(name);
        let bytes = match file.read(&self.runtime).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(damaged(&file)),
            other => other?,
        };
        let reader =
            name.starts_with(&checksum(&bytes)).then(|| StreamReader::try_new(Cursor::new(bytes), None));
        reader.and_then(|reader| reader.ok()?.next()?.ok()).ok_or_else(|| damaged(&file))
    }

    /// Stores the rows, and returns the part's name.
    pub(super) async fn write_part(&self, rows: &RecordBatch) -> Result<String> {
        let mut writer = StreamWriter::try_new(Vec::new(), &rows.schema())?;
        writer.write(rows)?;
        let bytes = writer.into_inner()?;
        let name = format!("{}-{}.arrows", checksum(&bytes), uuid::Uuid::new_v4().simple());
        self.folder.join(PARTS).join(&name).write(&self.runtime, bytes.into()).await?;
        Ok(name)
    }

    /// Makes `listing` follow `before`. False if another server's change came first.
    pub(super) async fn replace(
        &self,
        before: &Contents,
        listing: Listing,
        mut rows: HashMap<String, RecordBatch>,
    ) -> Result<bool> {
        let number = before.number + 1;
        let entry =
            Entry { format_version: FORMAT_VERSION, writer: uuid::Uuid::new_v4().to_string(), listing };
        // The number of an entry that has been removed is free again, but no longer the next.
        let has_won = self.last_number().await? == before.number
            && self.entry_file(number).create(&self.runtime, serde_json::to_vec(&entry)?.into()).await?;
        if has_won && self.last_number().await.is_ok_and(|last| last >= number + ENTRIES_KEPT) {
            return Err(Error::failed(
                "the change may or may not have been made, so look before repeating it",
            ));
        }
        let in_force: BTreeSet<&String> =
            if has_won { &entry.listing } else { &before.listing }.parts().collect();
        let parts = self.folder.join(PARTS);
        let mut needless: Vec<_> =
            rows.extract_if(|part, _| !in_force.contains(part)).map(|(part, _)| parts.join(&part)).collect();
        if has_won {
            needless.extend(number.checked_sub(ENTRIES_KEPT).map(|old| self.entry_file(old)));
            *self.known.lock().await = Arc::new(Contents { number, listing: entry.listing, rows });
        }
        for file in needless {
            file.remove(&self.runtime).await.ok();
        }
        Ok(has_won)
    }
}
