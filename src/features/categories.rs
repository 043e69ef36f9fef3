//! Counts the values of every text column in one `GROUP BY`, and chooses their encodings.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::ident;
use serde::{Deserialize, Serialize};

use super::matching::digest;
use super::numbers::{Kind, read_text};
use super::training_table::{TARGET, with_target};
use super::{Encoding, Target};
use crate::Result;
use crate::dataflow::{BatchFiles, Call, Port, Runner, Step, findings_schema, schema_of};
use crate::files::lookalikes;

/// A column with at most this many values gets an indicator for each.
const MOST_INDICATORS: usize = 16;
/// A column with more gets this many, and an input for the mean target.
const INDICATORS_OF_MANY: usize = 8;
const MOST_MEANS: usize = 8192;
/// A mean is shrunk as if by this many rows at the overall mean, and needs half as many of its own.
const PRIOR_ROWS: i64 = 10;
/// Targets are summed as integers of this unit, so that the order of the rows does not matter.
const TARGET_UNIT: f64 = 1.0 / 65_536.0;

/// A column's number of values, and the most frequent with their row counts and target sums.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Frequent {
    pub(super) distinct: u64,
    values: Vec<(i64, String, i64)>,
}

impl Frequent {
    fn trim(&mut self) {
        self.values.sort_unstable_by(|a, b| (Reverse(a.0), &a.1).cmp(&(Reverse(b.0), &b.1)));
        self.values.truncate(MOST_MEANS);
    }

    pub(super) fn lookalikes(&self, column: &str) -> Option<String> {
        let (usual, rare) = lookalikes(self.values.iter().map(|(_, value, _)| value.as_str()))?;
        Some(format!("column `{column}` has both `{usual}` and `{rare}`, which count as two categories"))
    }

    /// A level for each value, except that among many, one row is not enough.
    pub(super) fn levels(&self, missing_words: Vec<String>) -> Encoding {
        let many = self.values.len() > MOST_INDICATORS;
        let (known, rare) =
            self.values.split_at(self.values.partition_point(|(rows, ..)| !many || *rows > 1));
        let mut rare: Vec<_> = rare.iter().map(|(_, value, _)| digest(value)).collect();
        rare.sort_unstable();
        Encoding::Category {
            distinct: self.distinct,
            indicators: known.iter().map(|(_, value, _)| value.clone()).collect(),
            means: BTreeMap::new(),
            variances: Vec::new(),
            rare,
            missing_words,
        }
    }

    /// The inputs of a plain model.
    pub(super) fn encoding(&self, all_rows: u64, missing_words: Vec<String>) -> Encoding {
        let many = self.values.len() > MOST_INDICATORS;
        let fraction = |rows: i64| rows as f64 / all_rows as f64;
        let mean = |rows: i64, sum: i64| sum as f64 * TARGET_UNIT / (rows + PRIOR_ROWS) as f64;
        let indicators = self.values.iter().take(if many { INDICATORS_OF_MANY } else { MOST_INDICATORS });
        let averaged = self.values.iter().filter(|(rows, ..)| many && 2 * rows >= PRIOR_ROWS);
        let of_means = averaged
            .clone()
            .map(|&(rows, _, sum)| fraction(rows) * mean(rows, sum).powi(2))
            .reduce(|a, b| a + b);
        let unused = self.values.iter().skip(indicators.len()).filter(|(rows, ..)| 2 * rows < PRIOR_ROWS);
        let mut rare: Vec<_> = unused.map(|(_, value, _)| digest(value)).collect();
        rare.sort_unstable();
        Encoding::Category {
            distinct: self.distinct,
            rare,
            missing_words,
            variances: indicators
                .clone()
                .map(|&(rows, ..)| fraction(rows) * (1.0 - fraction(rows)))
                .chain(of_means)
                .collect(),
            indicators: indicators.map(|(_, value, _)| value.clone()).collect(),
            means: averaged.map(|(rows, value, sum)| (value.clone(), mean(*rows, *sum))).collect(),
        }
    }
}

/// The frequent values of each text column that has any, by the column's position.
pub(super) async fn learn_categories(
    runner: &Runner,
    table: &BatchFiles,
    target: &Target,
    kinds: &[Kind],
) -> Result<BTreeMap<usize, Frequent>> {
    let columns: Vec<usize> = (0..kinds.len()).filter(|&column| kinds[column] == Kind::Text).collect();
    let mut all = BTreeMap::<usize, Frequent>::new();
    if columns.is_empty() {
        return Ok(all);
    }
    let calls = [
        Call::new("rows", count_udaf(), vec![ident("target")]),
        Call::new("sum", sum_udaf(), vec![ident("target")]),
    ];
    let flow = (table.scan(runner).await?)
        .step(ListCategories { target: target.clone(), columns })?
        .group_by(&[("column", ident("column")), ("value", ident("value"))], &calls)?
        .step(TopCategories {})?;
    for (column, found) in runner.findings::<(usize, Frequent)>(flow).await? {
        let merged = all.entry(column).or_default();
        merged.distinct += found.distinct;
        merged.values.extend(found.values);
        merged.trim();
    }
    Ok(all)
}

/// One row for each cell of the text columns.
#[derive(Serialize, Deserialize)]
pub(crate) struct ListCategories {
    target: Target,
    columns: Vec<usize>,
}

impl Step for ListCategories {
    const NAME: &str = "ListCategories";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([("column", DataType::Int64), ("value", DataType::Utf8), ("target", DataType::Int64)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let batch = with_target(&batch)?;
            let targets = self.target.transformed(batch.column(TARGET))?.into_iter();
            let targets =
                Arc::new(targets.map(|y| Some((y? / TARGET_UNIT).round() as i64)).collect::<Int64Array>());
            for &column in &self.columns {
                let values = read_text(batch.column(column), batch.schema().field(column))?;
                let position = Arc::new(Int64Array::from_value(column as i64, batch.num_rows()));
                port.emit(vec![position, values, targets.clone()]).await?;
            }
        }
        Ok(())
    }
}

/// Reports each column's most frequent values among a partition's groups.
#[derive(Serialize, Deserialize)]
pub(crate) struct TopCategories {}

impl Step for TopCategories {
    const NAME: &str = "TopCategories";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut all = BTreeMap::<i64, Frequent>::new();
        while let Some(batch) = port.next().await? {
            let integer = |name: &str, row| batch[name].as_primitive::<Int64Type>().value(row);
            for (row, value) in batch["value"].as_string::<i32>().iter().enumerate() {
                let Some(value) = value else { continue };
                let frequent = all.entry(integer("column", row)).or_default();
                frequent.distinct += 1;
                frequent.values.push((integer("rows", row), value.to_string(), integer("sum", row)));
                if frequent.values.len() >= 4 * MOST_MEANS {
                    frequent.trim();
                }
            }
            let values = all.values().flat_map(|frequent| &frequent.values);
            port.hold(values.map(|value| size_of_val(value) + value.1.len()).sum());
        }
        for (column, mut frequent) in all {
            frequent.trim();
            port.report(&(column, frequent)).await?;
        }
        Ok(())
    }
}
