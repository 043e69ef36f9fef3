//! What a reader knows about a column beyond its type. It travels as the field's metadata, through queries
//! and through the Parquet files that dgp writes.

use datafusion::arrow::datatypes::{DataType, Field};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Annotation {
    /// The unit that was dropped from its numbers.
    Unit,
    /// It is text from a format without NULL, and words such as `NA` in it stand for no value.
    MissingWords,
    /// It is a data frame's index.
    RowLabel,
    /// It holds times that SQL may also spell as the file does, such as months. The value is their [`TimeSort`].
    SpeltTime,
    /// The [`shape`] that all those times have in the file; empty if they have several.
    Shape,
}

impl Annotation {
    pub(super) const ALL: [Self; 5] =
        [Self::Unit, Self::MissingWords, Self::RowLabel, Self::SpeltTime, Self::Shape];

    fn key(self) -> &'static str {
        match self {
            Self::Unit => "dgp.unit",
            Self::MissingWords => "dgp.missing_words",
            Self::RowLabel => "dgp.row_label",
            Self::SpeltTime => "dgp.spelt_time",
            Self::Shape => "dgp.shape",
        }
    }

    pub(crate) fn value(self, field: &Field) -> Option<&str> {
        field.metadata().get(self.key()).map(String::as_str)
    }

    pub(crate) fn is_on(self, field: &Field) -> bool {
        self.value(field).is_some()
    }

    pub(crate) fn put(self, field: &mut Field, value: &str) {
        field.metadata_mut().insert(self.key().into(), value.into());
    }
}

/// A text with 9 for each digit and A for each letter.
pub(crate) fn shape(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(|character| match character {
        '0'..='9' => '9',
        'a'..='z' | 'A'..='Z' => 'A',
        other => other,
    })
}

/// What a time is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TimeSort {
    /// A date, or a time on the wall clock of some place.
    Local,
    Zoned,
    /// A time of day or a duration.
    Span,
}

impl TimeSort {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Zoned => "zoned",
            Self::Span => "span",
        }
    }

    pub(crate) fn of_type(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        match data_type {
            Date32 | Date64 | Timestamp(_, None) => Some(Self::Local),
            Timestamp(_, Some(_)) => Some(Self::Zoned),
            Time32(_) | Time64(_) | Duration(_) => Some(Self::Span),
            _ => None,
        }
    }

    /// Also for text that its reader found to be all times.
    pub(crate) fn of(field: &Field) -> Option<Self> {
        let marked = Annotation::SpeltTime.value(field).filter(|_| field.data_type().is_string());
        Self::of_type(field.data_type()).or_else(|| {
            [Self::Local, Self::Zoned, Self::Span].into_iter().find(|sort| marked == Some(sort.name()))
        })
    }
}
