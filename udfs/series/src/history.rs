//! The rows of one series as the table had them, and the packed form of several series.

use std::collections::BTreeMap;

use dgp_math::Error;
use dgp_math::internal::{Reader, extend_with_count, extend_with_floats, floats};

const TAG: &[u8; 4] = b"GPT1";
/// A series keeps its latest rows, up to this many times, targets and values.
const MOST_NUMBERS: usize = 1 << 23;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    pub key: String,
    /// How many values a row has, beside its time and its target.
    pub width: usize,
    /// Row by row: the time, the target, then the values.
    cells: Vec<f64>,
    /// How many older rows were let go.
    pub dropped: usize,
    /// The hyperparameters of each member of the model, once it is fitted.
    pub(crate) fits: Vec<f64>,
}

impl History {
    pub fn len(&self) -> usize {
        self.cells.len() / (2 + self.width)
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    pub fn time(&self, row: usize) -> f64 {
        self.cells[row * (2 + self.width)]
    }

    pub fn target(&self, row: usize) -> f64 {
        self.cells[row * (2 + self.width) + 1]
    }

    pub fn values(&self, row: usize) -> &[f64] {
        &self.cells[row * (2 + self.width) + 2..][..self.width]
    }

    /// The same series with only the values in the rising `columns`.
    pub fn keeping(self, columns: &[usize]) -> Self {
        if columns.len() == self.width {
            return self;
        }
        let rows = self.cells.chunks_exact(2 + self.width);
        let cells = rows
            .flat_map(|row| row[..2].iter().chain(columns.iter().map(|column| &row[2 + column])))
            .copied()
            .collect();
        Self { width: columns.len(), cells, ..self }
    }

    /// For each value, whether it differs between rows.
    pub fn varying(&self) -> Vec<bool> {
        let bits = |row: usize, column: usize| self.values(row)[column].to_bits();
        (0..self.width)
            .map(|column| (1..self.len()).any(|row| bits(row, column) != bits(0, column)))
            .collect()
    }

    /// Sorts the rows by all their cells, so that nothing depends on the order in which they came.
    fn settle(&mut self) {
        let width = 2 + self.width;
        let order = |a: &&[f64], b: &&[f64]| {
            let mut cells = a.iter().zip(*b).map(|(a, b)| a.total_cmp(b));
            cells.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
        };
        if !self.cells.chunks_exact(width).is_sorted_by(|a, b| order(a, b).is_le()) {
            let mut rows: Vec<&[f64]> = self.cells.chunks_exact(width).collect();
            rows.sort_by(order);
            self.cells = rows.concat();
        }
        let excess = self.len().saturating_sub(MOST_NUMBERS / width);
        self.cells.drain(..excess * width);
        self.dropped += excess;
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(TAG);
        for count in [self.key.len(), self.width, self.len(), self.fits.len()] {
            extend_with_count(out, count);
        }
        extend_with_floats(out, &[self.dropped as f64]);
        out.extend(self.key.as_bytes());
        extend_with_floats(out, &self.cells);
        extend_with_floats(out, &self.fits);
    }

    /// The series of a packed value, by their keys.
    pub fn read_all(mut bytes: &[u8]) -> Result<Vec<Self>, Error> {
        let mut all = Vec::new();
        while !bytes.is_empty() {
            let mut reader = Reader::new(bytes, TAG, "series made by gp_pack_series")?;
            let [key, width, rows, fits] =
                [reader.count()?, reader.count()?, reader.count()?, reader.count()?];
            let dropped = reader.floats(1)?[0] as usize;
            let key = String::from_utf8_lossy(reader.take(key, 1)?).into_owned();
            let cells = reader.floats(rows.saturating_mul(2 + width))?;
            if rows == 0 {
                return Err(reader.malformed());
            }
            all.push(Self { key, width, cells, dropped, fits: reader.floats(fits)? });
            bytes = reader.rest();
        }
        Ok(all)
    }
}

/// Some series, while their rows are gathered.
#[derive(Default)]
pub struct Bundle {
    series: BTreeMap<String, History>,
    bytes: usize,
}

impl Bundle {
    pub fn push(&mut self, key: &str, time: f64, target: f64, point: &[u8]) -> Result<(), Error> {
        if !(time.is_finite() && target.is_finite() && point.len().is_multiple_of(8)) {
            return Err(Error::Invalid(
                "a row needs a finite time and target, and a point made by gp_point".into(),
            ));
        }
        self.extend(key, point.len() / 8, 0, [time, target].into_iter().chain(floats(point)))
    }

    pub fn merge(&mut self, packed: &[u8]) -> Result<(), Error> {
        History::read_all(packed)?.into_iter().try_for_each(|other| {
            self.extend(&other.key, other.width, other.dropped, other.cells.into_iter())
        })
    }

    fn extend(
        &mut self,
        key: &str,
        width: usize,
        dropped: usize,
        cells: impl Iterator<Item = f64>,
    ) -> Result<(), Error> {
        let history = match self.series.get_mut(key) {
            Some(known) => known,
            None => {
                self.bytes += size_of::<History>() + 2 * key.len();
                self.series.entry(key.into()).or_insert(History {
                    key: key.into(),
                    width,
                    ..Default::default()
                })
            }
        };
        if history.width != width {
            return Err(Error::Invalid(format!(
                "points with {} and {width} inputs cannot be mixed",
                history.width
            )));
        }
        self.bytes -= 8 * history.cells.len();
        history.cells.extend(cells);
        history.dropped += dropped;
        if history.cells.len() > MOST_NUMBERS + MOST_NUMBERS / 2 {
            history.settle();
        }
        self.bytes += 8 * history.cells.len();
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn to_bytes(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        for history in self.series.values_mut() {
            self.bytes -= 8 * history.cells.len();
            history.settle();
            self.bytes += 8 * history.cells.len();
            history.write(&mut out);
        }
        out
    }
}
