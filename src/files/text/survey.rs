//! The first pass: gathers the columns of all files, and the evidence for their types.

use std::collections::HashMap;
use std::sync::Arc;

use log::Level;
use rayon::ThreadPool;
use rayon::prelude::*;

use super::evidence::{Evidence, Numbers, Place, Rules};
use super::failures::{MAX_COLUMNS, too_many_columns};
use super::raw_batch::{Job, RawBatch};
use super::rows::{Cell, Naming, RowSink};
use crate::Result;
use crate::files::names::quoted;
use crate::files::options::{ColumnHints, is_among};

/// A folder of similar files would otherwise repeat each note for every file.
const MAX_NOTES: usize = 12;
const TOTAL_LABELS: [&str; 8] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"];

pub(super) struct Column {
    pub(super) name: String,
    pub(super) naming: Naming,
    /// Complete only once the survey is settled.
    pub(super) evidence: Evidence,
    holds_dates: bool,
    /// The first and the latest file that has it, and how many do.
    first_file: usize,
    latest_file: usize,
    file_count: usize,
}

#[derive(Clone)]
pub(super) struct SurveyedFile {
    pub(super) name: String,
    /// None for JSON.
    pub(super) delimiter: Option<u8>,
    pub(super) rows: u64,
    /// Lines that add up the rows above them, and are not rows themselves.
    pub(super) total_lines: Vec<u64>,
}

pub(super) struct Survey {
    pub(super) rules: Arc<Rules>,
    pub(super) hints: ColumnHints,
    pub(super) columns: Vec<Column>,
    pub(super) files: Vec<SurveyedFile>,
    indices: HashMap<String, usize>,
    notes: usize,
    threads: Arc<ThreadPool>,
    raw: RawBatch,
    job: Option<Job<Vec<(Evidence, bool)>>>,
}

impl Survey {
    pub(super) fn new(rules: Arc<Rules>, hints: ColumnHints, threads: Arc<ThreadPool>) -> Self {
        let (columns, files, indices, raw) = Default::default();
        Self { rules, hints, columns, files, indices, notes: 0, threads, raw, job: None }
    }

    /// Waits until every row so far is in the evidence.
    pub(super) fn settle(&mut self) -> Result<()> {
        self.weigh_batch()?;
        self.collect_evidence()
    }

    fn weigh_batch(&mut self) -> Result<()> {
        self.collect_evidence()?;
        let (raw, rules, file) = (self.raw.take(), Arc::clone(&self.rules), self.files.len() - 1);
        let mut columns: Vec<_> = self
            .columns
            .iter_mut()
            .map(|column| (std::mem::take(&mut column.evidence), column.holds_dates))
            .collect();
        self.job = Some(Job::start(&self.threads, move || {
            columns.par_iter_mut().enumerate().for_each(|(column, (evidence, holds_dates))| {
                for (row, cell) in raw.cells(column) {
                    evidence.add(&cell, Place { file, line: raw.lines[row] }, *holds_dates, &rules);
                }
            });
            columns
        }));
        Ok(())
    }

    fn collect_evidence(&mut self) -> Result<()> {
        let weighed = self.job.take().map(Job::finish).transpose()?.unwrap_or_default();
        self.columns.iter_mut().zip(weighed).for_each(|(column, (evidence, _))| column.evidence = evidence);
        Ok(())
    }

    /// The rows that follow belong to this file.
    pub(super) fn begin_file(&mut self, name: String) {
        self.files.push(SurveyedFile { name, delimiter: None, rows: 0, total_lines: Vec::new() });
        self.columns.iter_mut().for_each(|column| column.evidence.numbers.sums = [0.0; 2]);
    }

    pub(super) fn current_file(&mut self) -> &mut SurveyedFile {
        self.files.last_mut().expect("a file was begun")
    }

    /// Warns of a column that only some CSV files have, which is often a renamed one.
    pub(super) fn warn_of_absent_columns(&self) {
        let tables = self.files.iter().filter(|file| file.delimiter.is_some()).count();
        let absent = self
            .columns
            .iter()
            .filter(|column| column.naming == Naming::Written && column.file_count < tables);
        for column in absent.take(MAX_NOTES) {
            log::warn!(
                "column {} is in only {} of {tables} files, such as {}; it is NULL in the others",
                quoted(&column.name),
                column.file_count,
                self.files[column.first_file].name
            );
        }
    }

    /// Whether the row is labelled as a total, and one of its numbers does add up its column.
    fn is_total(&mut self, cells: &[Cell]) -> Result<bool> {
        let label = cells.first().map_or("", |cell| cell.trimmed().trim_end_matches(':'));
        if !TOTAL_LABELS.iter().any(|total| total.eq_ignore_ascii_case(label)) || self.current_file().rows < 2
        {
            return Ok(false);
        }
        self.settle()?;
        Ok(cells.iter().any(|cell| {
            let numbers = &self.columns[cell.column].evidence.numbers;
            Numbers::readings(cell, &self.rules.options).iter().zip(numbers.sums).any(|(reading, sum)| {
                reading
                    .is_some_and(|total| sum != 0.0 && (total.value.as_f64() - sum).abs() <= 1e-6 * sum.abs())
            })
        }))
    }
}

impl RowSink for Survey {
    fn column(&mut self, name: &str, naming: Naming) -> Result<usize> {
        let file = self.files.len() - 1;
        if let Some(&index) = self.indices.get(name) {
            let column = &mut self.columns[index];
            column.file_count += usize::from(std::mem::replace(&mut column.latest_file, file) != file);
            return Ok(index);
        }
        if self.columns.len() == MAX_COLUMNS {
            return Err(too_many_columns());
        }
        self.indices.insert(name.into(), self.columns.len());
        self.columns.push(Column {
            name: name.into(),
            naming,
            evidence: Evidence::default(),
            holds_dates: is_among(name, &self.hints.time, &[]),
            first_file: file,
            latest_file: file,
            file_count: 1,
        });
        Ok(self.columns.len() - 1)
    }

    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()> {
        if self.is_total(cells)? {
            self.note(Level::Warn, format!("skipped line {line}, which is the total of the rows above it"));
            self.current_file().total_lines.push(line);
            return Ok(());
        }
        self.current_file().rows += 1;
        self.raw.add_row(line, cells);
        if self.raw.is_full(self.columns.len()) { self.weigh_batch() } else { Ok(()) }
    }

    fn note(&mut self, level: Level, message: String) {
        self.notes += 1;
        if self.notes <= MAX_NOTES {
            log::log!(level, "{}: {message}", self.current_file().name);
        } else if self.notes == MAX_NOTES + 1 {
            log::warn!("there are more such notes about these files, which are not shown");
        }
    }
}
