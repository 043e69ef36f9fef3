//! Files written to a temporary folder and read back as a query sees them.

mod layouts;
mod mutations;
mod sources;
mod types;
mod writing;

use std::path::PathBuf;

use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::{SessionConfig, SessionContext};
use tempfile::TempDir;

use super::{ColumnHints, Output, ReadOptions, Source, WriteOptions};
use crate::Result;
use crate::storage::Location;

/// A folder of files, and the options and hints to read them with.
struct Folder {
    root: TempDir,
    context: SessionContext,
    options: ReadOptions,
    hints: ColumnHints,
}

impl Folder {
    fn new() -> Self {
        let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
        Self {
            root: TempDir::new().unwrap(),
            context,
            options: Default::default(),
            hints: Default::default(),
        }
    }

    fn with_option(mut self, name: &str, value: &str) -> Self {
        self.options.set(name, value).unwrap();
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn address(&self, name: &str) -> String {
        if name.contains("://") { name.into() } else { format!("{}/{name}", self.root.path().display()) }
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    async fn list(&self, name: &str) -> Result<Source> {
        Source::list(&Location::parse(&self.address(name))?, &self.context.runtime_env()).await
    }

    /// Runs a query in which `t` is the source. Gives `name type, …`, then `cell|cell` for each row.
    async fn query(&self, name: &str, sql: &str) -> Result<Vec<String>> {
        let scratch = TempDir::new()?;
        let (source, state) = (self.list(name).await?, self.context.state());
        let table =
            source.open(&self.options, &self.hints, &state, &Location::local(scratch.path())?).await?;
        self.context.deregister_table("t")?;
        self.context.register_table("t", table)?;
        let frame = self.context.sql(sql).await?;
        let fields =
            frame.schema().fields().iter().map(|field| format!("{} {}", field.name(), field.data_type()));
        let mut lines = vec![fields.collect::<Vec<_>>().join(", ")];
        let formats = FormatOptions::new().with_null("∅");
        for batch in frame.collect().await? {
            let columns: Vec<_> = batch
                .columns()
                .iter()
                .map(|column| ArrayFormatter::try_new(column, &formats).unwrap())
                .collect();
            let cells = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>();
            lines.extend((0..batch.num_rows()).map(|row| cells(row).join("|")));
        }
        Ok(lines)
    }

    async fn read(&self, name: &str) -> Result<Vec<String>> {
        self.query(name, "SELECT * FROM t").await
    }

    async fn read_csv(&self, content: impl AsRef<[u8]>) -> Result<Vec<String>> {
        self.put("data.csv", content);
        self.read("data.csv").await
    }

    async fn rows(&self, sql: &str) -> SendableRecordBatchStream {
        self.context.sql(sql).await.unwrap().execute_stream().await.unwrap()
    }

    async fn write(&self, name: &str, keys: &[&str], rows: SendableRecordBatchStream) -> Result<u64> {
        let output = Output::new(&self.address(name), None, strings(keys))?;
        output.write(rows, &WriteOptions::default(), &self.context.runtime_env()).await
    }

    async fn copy(&self, sql: &str, name: &str, keys: &[&str]) -> Result<u64> {
        self.write(name, keys, self.rows(sql).await).await
    }
}

fn strings(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| (*name).into()).collect()
}

fn gzip(content: &str) -> Vec<u8> {
    let mut packed = Vec::new();
    let mut packer = flate2::read::GzEncoder::new(content.as_bytes(), flate2::Compression::fast());
    std::io::Read::read_to_end(&mut packer, &mut packed).unwrap();
    packed
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T>, phrases: &[&str]) {
    let message = outcome.unwrap_err().to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "no {phrase:?} in: {message}");
    }
}
