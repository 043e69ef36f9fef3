//! The sqllogictest files of `tests/sql`, embedded and on a cluster.

use std::path::Path;

use dgp::arrow::util::display::{ArrayFormatter, FormatOptions};
use dgp::{Session, SessionOptions};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};
use tokio::runtime::Runtime;

use crate::cluster::Cluster;
use crate::support::project_file;

struct Database<'a> {
    runtime: &'a Runtime,
    session: Session,
    /// What `TMP` stands for in a path.
    folder: &'a Path,
}

impl DB for Database<'_> {
    type Error = dgp::Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> dgp::Result<DBOutput<DefaultColumnType>> {
        let sql = sql.replace("'TMP/", &format!("'{}/", self.folder.display()));
        let (batches, mut rows) = (self.runtime.block_on(self.session.sql(&sql))?, Vec::new());
        for batch in &batches {
            let options = FormatOptions::new().with_null("NULL");
            let columns: Vec<_> = batch
                .columns()
                .iter()
                .map(|column| ArrayFormatter::try_new(column, &options).unwrap())
                .collect();
            rows.extend(
                (0..batch.num_rows())
                    .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect()),
            );
        }
        Ok(match batches.first() {
            Some(batch) => DBOutput::Rows { types: vec![DefaultColumnType::Any; batch.num_columns()], rows },
            None => DBOutput::StatementComplete(0),
        })
    }
}

fn run_every_file(options: SessionOptions) {
    let (runtime, mut failures) = (Runtime::new().unwrap(), Vec::new());
    let files: Vec<_> =
        std::fs::read_dir(project_file("tests/sql")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        let folder = tempfile::tempdir().unwrap();
        let options = options.clone().with_warehouse(folder.path().join("models").to_str().unwrap());
        let mut session = Some(runtime.block_on(Session::open(options)).unwrap());
        let mut runner = Runner::new(|| {
            std::future::ready(Ok(Database {
                runtime: &runtime,
                session: session.take().unwrap(),
                folder: folder.path(),
            }))
        });
        for record in sqllogictest::parse_file(&file).unwrap() {
            failures.extend(runner.run(record).err().map(|error| error.display(false).to_string()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn embedded() {
    run_every_file(SessionOptions::default());
}

#[test]
fn on_a_cluster() {
    let cluster = Cluster::start(2);
    run_every_file(SessionOptions::default().with_scheduler(cluster.url()));
}
