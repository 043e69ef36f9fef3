//! How each feature becomes inputs of the GP. It is learned in training and stored in the model.

use std::collections::BTreeMap;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Field;
use serde::{Deserialize, Serialize};

use super::Convention;
use super::matching::{Categories, Match};
use super::numbers::{self, Kind, Wide};
use super::scale::Scale;
use crate::Result;
use crate::files::{Annotation, missing_words};

/// A column that the model predicts from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Feature {
    pub(crate) name: String,
    /// Training rows without a value. If there were any, absence is an input of its own.
    pub(crate) nulls: u64,
    pub(crate) encoding: Encoding,
    /// None for a category, and in format 1.
    pub(crate) convention: Option<Convention>,
    /// Where training had wild values: the bounds past which a value counts as missing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fences: Option<[f64; 2]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Encoding {
    Number(Scale),
    /// In nanoseconds.
    Time(Scale),
    Category {
        distinct: u64,
        /// The most frequent values. Each is an input of 0 or 1, or a level where the encoder lists its inputs.
        indicators: Vec<String>,
        /// Where there are too many values for that: the mean standardised target of each frequent one.
        means: BTreeMap<String, f64>,
        /// Of each of those inputs over the training rows.
        variances: Vec<f64>,
        /// The sorted digests of values that training saw, but that have no input.
        rare: Vec<u32>,
        /// Words such as `NA` that stand for no value, in any case, unless they are categories.
        missing_words: Vec<String>,
    },
}

/// One input of the GP.
pub(crate) struct Dimension<'a> {
    /// None for the input that sums the features' effects.
    pub(crate) feature: Option<&'a Feature>,
    /// Its key in a file of hyperparameters.
    pub(crate) name: String,
    /// One standardised unit in the column's own; seconds for times.
    pub(crate) unit: f64,
    /// False for an input that marks a missing value, or is derived from a time.
    pub(crate) is_value: bool,
}

impl Feature {
    /// Its inputs in a plain model.
    pub(crate) fn dimensions(&self) -> Vec<Dimension<'_>> {
        let value = |name: String, unit| Dimension { feature: Some(self), name, unit, is_value: true };
        let mut dimensions = match &self.encoding {
            Encoding::Number(scale) => vec![value(self.name.clone(), scale.spread)],
            Encoding::Time(scale) => vec![value(self.name.clone(), scale.spread / 1e9)],
            Encoding::Category { indicators, means, .. } => {
                let names = indicators.iter().map(|category| format!("{}={category}", self.name));
                let mean = (!means.is_empty()).then(|| format!("{} (mean target)", self.name));
                names.chain(mean).map(|name| value(name, 1.0)).collect()
            }
        };
        if self.nulls > 0 {
            dimensions.push(Dimension { is_value: false, ..value(format!("{} (missing)", self.name), 1.0) });
        }
        dimensions
    }

    /// The variance of each of its inputs over the `rows` training rows.
    pub(crate) fn variances(&self, rows: u64) -> Vec<f64> {
        let absent = self.nulls as f64 / rows as f64;
        let values = match &self.encoding {
            Encoding::Number(scale) | Encoding::Time(scale) => {
                vec![if scale.range > 0.0 { 1.0 - absent } else { 0.0 }]
            }
            Encoding::Category { variances, .. } => variances.clone(),
        };
        values.into_iter().chain((self.nulls > 0).then_some(absent * (1.0 - absent))).collect()
    }

    /// Writes each row's inputs at the start of its slice. A missing value is the mean, or no category.
    pub(super) fn encode<'a>(
        &self,
        column: &ArrayRef,
        rows: impl Iterator<Item = &'a mut [f64]>,
    ) -> Result<()> {
        let absence = (self.nulls > 0).then(|| self.dimensions().len() - 1);
        let mark_absent = |row: &mut [f64]| absence.into_iter().for_each(|at| row[at] = 1.0);
        match &self.encoding {
            Encoding::Number(scale) | Encoding::Time(scale) => {
                for (row, value) in rows.zip(self.numbers(column)?) {
                    match value {
                        Some(value) => row[0] = scale.standardise(value),
                        None => mark_absent(row),
                    }
                }
            }
            Encoding::Category { indicators, means, .. } => {
                for (row, found) in rows.zip(self.matches(column)?) {
                    match found {
                        Match::Missing => mark_absent(row),
                        Match::Known(value) => {
                            indicators
                                .iter()
                                .position(|known| known == value)
                                .into_iter()
                                .for_each(|at| row[at] = 1.0);
                            means.get(value).into_iter().for_each(|mean| row[indicators.len()] = *mean);
                        }
                        Match::Rare | Match::Unknown => {}
                    }
                }
            }
        }
        Ok(())
    }

    /// The categories that the model tells apart, in the order of their numbers among a row's values.
    pub(crate) fn levels(&self) -> Vec<&str> {
        let Encoding::Category { indicators, means, .. } = &self.encoding else { return Vec::new() };
        let others = means.keys().filter(|known| !indicators.contains(known));
        indicators.iter().chain(others).map(String::as_str).collect()
    }

    pub(crate) fn scale(&self) -> Option<&Scale> {
        match &self.encoding {
            Encoding::Number(scale) | Encoding::Time(scale) => Some(scale),
            Encoding::Category { .. } => None,
        }
    }

    pub(super) fn is_wild(&self, value: Wide) -> bool {
        self.fences.is_some_and(|[low, high]| value.0 < low || value.0 > high)
    }

    /// Whether a category that the model does not know is surely one that training did not see.
    pub(super) fn lists_all_categories(&self) -> bool {
        matches!(&self.encoding, Encoding::Category { distinct, rare, indicators, means, .. }
            if (indicators.len().max(means.len()) + rare.len()) as u64 >= *distinct)
    }

    pub(super) fn numbers(&self, column: &ArrayRef) -> Result<Vec<Option<Wide>>> {
        let kind = if matches!(self.encoding, Encoding::Time(_)) { Kind::Time } else { Kind::Number };
        numbers::read(column, &self.name, kind)
    }

    pub(super) fn categories(&self) -> Option<Categories<'_>> {
        let Encoding::Category { indicators, means, rare, missing_words, .. } = &self.encoding else {
            return None;
        };
        let known = indicators.iter().filter(|known| !means.contains_key(*known)).chain(means.keys());
        Some(Categories { known: known.map(String::as_str).collect(), rare, missing_words })
    }

    pub(super) fn matches(&self, column: &ArrayRef) -> Result<Vec<Match<'_>>> {
        self.categories().map_or(Ok(Vec::new()), |categories| categories.find(column, &self.name))
    }

    /// Prepares to read this column, in which words such as `NA` may stand for no value.
    pub(crate) fn adapt_to(&mut self, field: &Field) {
        if let Encoding::Category { missing_words: words, .. } = &mut self.encoding
            && Annotation::MissingWords.is_on(field)
        {
            words.extend(missing_words());
        }
    }

    /// For each row, whether training saw nothing like its value.
    pub(super) fn is_unseen(&self, column: &ArrayRef) -> Result<Vec<bool>> {
        Ok(match &self.encoding {
            Encoding::Number(scale) | Encoding::Time(scale) => {
                let outside = |value: Wide| !(0.0..=scale.range).contains(&value.minus(scale.minimum));
                self.numbers(column)?
                    .into_iter()
                    .map(|value| value.map_or(self.nulls == 0, outside))
                    .collect()
            }
            Encoding::Category { .. } => {
                let is_unseen = |found| match found {
                    Match::Missing => self.nulls == 0,
                    Match::Known(_) => false,
                    Match::Rare | Match::Unknown => true,
                };
                self.matches(column)?.into_iter().map(is_unseen).collect()
            }
        })
    }
}
