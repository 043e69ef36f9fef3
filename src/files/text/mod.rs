//! Converts CSV, JSON Lines and workbooks to Parquet in two streaming passes: one to infer the types, one to write.

mod aligned;
mod batches;
mod bytes;
mod decode;
mod delimited;
mod evidence;
mod failures;
mod infer;
mod json;
mod layout;
mod nulls;
mod raw_batch;
mod records;
mod rows;
mod sample;
mod survey;
mod workbook;

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use log::Level;
use rayon::ThreadPool;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::batches::{Batches, Columns};
use self::bytes::{Content, Opener, Stoppable};
use self::decode::Decoded;
use self::evidence::Rules;
use self::failures::cancelled;
use self::nulls::NullValues;
use self::rows::RowSink;
use self::survey::{Survey, SurveyedFile};
use self::workbook::Sheet;
use super::format::FileFormat;
use super::options::{ColumnHints, ReadOptions};
use super::output::write_scratch;
use super::source_file::SourceFile;
use super::table::Parts;
use crate::error::Condition;
use crate::storage::{Location, blocking};
use crate::{Error, Result};

/// Writes one Parquet file into `folder` for each text file, all with the same columns.
pub(super) async fn convert(
    files: &[SourceFile],
    options: &ReadOptions,
    hints: &ColumnHints,
    state: &SessionState,
    folder: &Location,
) -> Result<Parts> {
    let (runtime, stop) = (state.runtime_env(), CancellationToken::new());
    let _stop_when_dropped = stop.clone().drop_guard();
    let reader = Arc::new(Reader {
        opener: Opener { store: files[0].location.store(runtime)?, runtime: Handle::current(), stop },
        rules: Arc::new(Rules { options: options.clone(), nulls: NullValues::new(&options.null_values) }),
        hints: hints.clone(),
        threads: raw_batch::threads(state.config().target_partitions())?,
    });
    let (columns, surveyed) = blocking({
        let (reader, files) = (Arc::clone(&reader), files.to_vec());
        move || reader.infer_columns(&files)
    })
    .await?;
    let columns = Arc::new(columns);

    let mut parts = Parts { store: folder.store_url(), schema: columns.schema.clone(), files: Vec::new() };
    for (index, (file, surveyed)) in files.iter().zip(surveyed).enumerate() {
        let batches = Arc::clone(&reader).batches(file.clone(), surveyed, columns.clone());
        parts.files.push(write_scratch(batches, folder, index, runtime).await?);
    }
    Ok(parts)
}

/// What both passes share.
struct Reader {
    opener: Opener,
    rules: Arc<Rules>,
    hints: ColumnHints,
    threads: Arc<ThreadPool>,
}

impl Reader {
    fn infer_columns(&self, files: &[SourceFile]) -> Result<(Columns, Vec<SurveyedFile>)> {
        let mut survey = Survey::new(Arc::clone(&self.rules), self.hints.clone(), Arc::clone(&self.threads));
        for file in files {
            survey.begin_file(file.to_string());
            let delimiter = self.read(file, &mut survey)?;
            survey.settle()?;
            survey.current_file().delimiter = delimiter;
            if files.len() > 1 && delimiter.is_none() && survey.current_file().rows == 0 {
                survey.note(Level::Warn, "it is empty".into());
            }
        }
        let kinds = infer::kinds(&survey)?;
        if kinds.iter().all(Option::is_none) {
            return Err(Error::input(format!("{} is empty: it has no columns and no rows", files[0])));
        }
        survey.warn_of_absent_columns();
        Ok((Columns::new(&survey, &kinds), survey.files))
    }

    fn batches(
        self: Arc<Self>,
        file: SourceFile,
        surveyed: SurveyedFile,
        columns: Arc<Columns>,
    ) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(columns.schema.clone(), 2);
        let sender = stream.tx();
        stream.spawn_blocking(move || {
            let send = |batch| sender.blocking_send(Ok(batch)).map_err(|_| cancelled());
            let mut batches = Batches::new(columns, &surveyed, &self.threads, send);
            self.read(&file, &mut batches)?;
            Ok(batches.finish().map_err(|error| error.context(&file))?)
        });
        stream.build()
    }

    /// Hands a file's rows to the sink, and returns its delimiter if it has one.
    fn read(&self, file: &SourceFile, sink: &mut dyn RowSink) -> Result<Option<u8>> {
        let (options, stop) = (&self.rules.options, &self.opener.stop);
        let outcome = self.opener.open(file, |content| match content {
            Content::Text(bytes, format) => self.read_text(bytes, format, options, sink),
            Content::Workbook(mut book) => {
                let sheet = book.sheet_as_csv(options.sheet.as_deref(), stop, sink)?;
                self.read_text(
                    &mut Stoppable(stop, sheet),
                    Some(FileFormat::Csv),
                    &options.for_sheet(),
                    &mut Sheet(sink),
                )
            }
        });
        outcome.map_err(
            |error| if error.condition() == Some(Condition::Store) { error } else { error.context(file) },
        )
    }

    fn read_text(
        &self,
        bytes: &mut dyn Read,
        format: Option<FileFormat>,
        options: &ReadOptions,
        sink: &mut dyn RowSink,
    ) -> Result<Option<u8>> {
        let mut text = BufReader::new(Decoded::new(bytes, options.encoding()));
        let start = text.fill_buf()?.trim_ascii_start();
        let is_json = match format {
            Some(format) => format == FileFormat::JsonLines,
            None => start.strip_prefix(b"[").unwrap_or(start).trim_ascii_start().starts_with(b"{"),
        };
        let outcome = if is_json {
            json::read(&mut text, options, sink).map(|()| None)
        } else {
            delimited::read(&mut text, options, &self.hints, sink)
        };
        if let Some(encoding) = text.get_ref().guess() {
            let note = format!(
                "it is not UTF-8, and is read as {}; if letters look wrong, pass --encoding",
                encoding.name()
            );
            sink.note(Level::Warn, note);
        }
        outcome
    }
}
