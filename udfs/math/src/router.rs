//! The centres of the local experts' cells, and the search for those nearest to a point.
//!
//! Distances are in units of the length scales. Many centres are grouped under a smaller router of
//! their own, and only the nearest groups are searched, so a search takes logarithmic time.

use pulp::{Simd, WithSimd};

use crate::Error;
use crate::bytes::{Reader, extend_with_count, extend_with_floats, floats};
use crate::simd::{InstructionSet, MOST_LANES, lanes};
use crate::threads::map_on_threads;

const TAG: &[u8; 4] = b"GPR1";
/// Up to this many centres are searched exhaustively.
const FLAT: usize = 512;
const GROUP_SIZE: usize = 32;
/// In training. Scoring searches as many as the model says, up to the next constant.
pub(crate) const GROUPS_SEARCHED: usize = 12;
pub(crate) const MOST_GROUPS_SEARCHED: usize = 32;
const LLOYD_STEPS: usize = 5;
/// Fewer rows than this are labelled before a thread would have started.
const ROWS_A_THREAD: usize = 4096;

/// A centre, and its squared distance from a point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbour {
    pub cell: usize,
    pub squared_distance: f64,
}

/// Finds the cells nearest to a point.
#[derive(Debug)]
pub struct Router {
    inverse_scales: Vec<f64>,
    cells: Level,
}

#[derive(Debug)]
struct Level {
    dims: usize,
    count: usize,
    /// One row an input, of every centre's coordinate and a vector's worth of padding.
    coordinates: Vec<f64>,
    /// The groups' centres, and where each group's members start.
    groups: Option<(Box<Level>, Vec<usize>)>,
}

impl Router {
    /// At most `count` centres by k-means on `rows` points. The points' order decides ties.
    pub fn fit(x: &[f64], rows: usize, length_scales: &[f64], count: usize) -> Self {
        let inverse_scales: Vec<f64> = length_scales.iter().map(|scale| scale.recip()).collect();
        let scaled: Vec<f64> =
            x.iter().zip(inverse_scales.iter().cycle()).map(|(x, inverse)| x * inverse).collect();
        let dims = length_scales.len();
        Self { inverse_scales, cells: Level::fit(Cloud { x: &scaled, dims, rows }, count) }
    }

    pub fn cells(&self) -> usize {
        self.cells.count
    }

    /// The `count` cells nearest to a packed point, nearest first.
    pub fn nearest(&self, point: &[u8], count: usize) -> Vec<Neighbour> {
        self.nearest_in_groups(point, count, GROUPS_SEARCHED)
    }

    pub(crate) fn nearest_in_groups(&self, point: &[u8], count: usize, groups: usize) -> Vec<Neighbour> {
        let scaled: Vec<f64> =
            floats(point).zip(&self.inverse_scales).map(|(x, inverse)| x * inverse).collect();
        let mut found = Vec::with_capacity(count.max(groups));
        self.cells.nearest(&scaled, count, groups, &mut found);
        found
    }

    /// As [`Self::nearest`] gives it, to the last bit.
    pub fn squared_distance(&self, point: &[u8], cell: usize) -> f64 {
        let centre = self.cells.coordinates.iter().skip(cell).step_by(self.cells.count + MOST_LANES);
        let steps = floats(point)
            .zip(&self.inverse_scales)
            .zip(centre)
            .map(|((x, inverse), centre)| centre - x * inverse);
        steps.fold(0.0, |sum, step| sum + step * step)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = TAG.to_vec();
        extend_with_count(&mut out, self.inverse_scales.len());
        extend_with_floats(&mut out, &self.inverse_scales);
        self.cells.write(&mut out);
        out
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, TAG, "a router")?;
        let dims = reader.count()?;
        Ok(Self { inverse_scales: reader.floats(dims)?, cells: Level::read(&mut reader, dims)? })
    }
}

#[derive(Clone, Copy)]
struct Cloud<'a> {
    x: &'a [f64],
    dims: usize,
    rows: usize,
}

impl Cloud<'_> {
    fn point(&self, row: usize) -> &[f64] {
        &self.x[row * self.dims..][..self.dims]
    }

    /// Labels the rows with `labels` by halving along the input that varies most. Cells of equal
    /// counts are a start from which k-means stays balanced.
    fn bisect(&self, rows: &mut [usize], labels: std::ops::Range<usize>, out: &mut [usize]) {
        let spread = |dim: usize| {
            let values = rows.iter().take(256).map(|&row| self.point(row)[dim]);
            let mean = values.clone().sum::<f64>() / values.len() as f64;
            values.map(|value| (value - mean).abs()).sum::<f64>()
        };
        let widest = (0..self.dims).map(|dim| (spread(dim), dim)).max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, dim)) = widest.filter(|_| labels.len() > 1 && rows.len() > 1) else {
            return rows.iter().for_each(|&row| out[row] = labels.start);
        };
        let middle = labels.start + labels.len() / 2;
        let split = rows.len() * (labels.len() / 2) / labels.len();
        rows.select_nth_unstable_by(split, |&a, &b| {
            self.point(a)[dim].total_cmp(&self.point(b)[dim]).then(a.cmp(&b))
        });
        let (low, high) = rows.split_at_mut(split);
        for (half, labels) in [(low, labels.start..middle), (high, middle..labels.end)] {
            // Selection leaves an order that differs between compilers, and is no random sample.
            half.sort_unstable();
            self.bisect(half, labels, out);
        }
    }

    /// The mean of each label that has rows, and how many such labels there are.
    fn means(&self, labels: &[usize], count: usize) -> (Vec<f64>, usize) {
        let (mut sums, mut sizes) = (vec![0.0; count * self.dims], vec![0usize; count]);
        for (row, &label) in labels.iter().enumerate() {
            sums[label * self.dims..].iter_mut().zip(self.point(row)).for_each(|(sum, x)| *sum += x);
            sizes[label] += 1;
        }
        let filled = sizes.iter().enumerate().filter(|(_, size)| **size > 0);
        let means = filled.clone().flat_map(|(label, &size)| {
            sums[label * self.dims..][..self.dims].iter().map(move |sum| sum / size as f64)
        });
        (means.collect(), filled.count())
    }
}

impl Level {
    fn fit(points: Cloud, count: usize) -> Self {
        let count = count.clamp(1, points.rows.max(1));
        let mut labels = vec![0; points.rows];
        points.bisect(&mut (0..points.rows).collect::<Vec<_>>(), 0..count, &mut labels);
        let from_labels = |labels: &[usize]| {
            let (centres, rows) = points.means(labels, count);
            Self::over(Cloud { x: &centres, dims: points.dims, rows })
        };
        for _ in 0..LLOYD_STEPS {
            labels = from_labels(&labels).label(points);
        }
        from_labels(&labels)
    }

    fn label(&self, points: Cloud) -> Vec<usize> {
        map_on_threads(points.rows, ROWS_A_THREAD, |rows| {
            let mut found = Vec::new();
            rows.map(|row| {
                self.nearest(points.point(row), 1, GROUPS_SEARCHED, &mut found);
                found[0].cell
            })
            .collect()
        })
    }

    fn over(centres: Cloud) -> Self {
        let mut order: Vec<usize> = (0..centres.rows).collect();
        let groups = (centres.rows > FLAT).then(|| {
            let groups = Self::fit(centres, centres.rows / GROUP_SIZE);
            let labels = groups.label(centres);
            order.sort_by_key(|&centre| labels[centre]);
            let starts = (0..=groups.count)
                .map(|group| order.partition_point(|&centre| labels[centre] < group))
                .collect();
            (Box::new(groups), starts)
        });
        let mut coordinates = Vec::new();
        for dim in 0..centres.dims {
            coordinates
                .extend(order.iter().map(|&centre| centres.point(centre)[dim]).chain([0.0; MOST_LANES]));
        }
        Self { dims: centres.dims, count: centres.rows, coordinates, groups }
    }

    fn nearest(&self, point: &[f64], count: usize, searched: usize, found: &mut Vec<Neighbour>) {
        let spans = &mut [(0, 0); MOST_GROUPS_SEARCHED][..searched];
        spans[0] = (0, self.count);
        if let Some((groups, starts)) = &self.groups {
            groups.nearest(point, searched, searched, found);
            for (span, group) in spans.iter_mut().zip(found.iter()) {
                *span = (starts[group.cell], starts[group.cell + 1]);
            }
            if spans.iter().all(|(start, end)| start == end) {
                spans[0] = (0, self.count);
            }
        }
        found.clear();
        InstructionSet::best().run(Scan { level: self, point, spans, count, found });
    }

    fn write(&self, out: &mut Vec<u8>) {
        extend_with_count(out, self.count);
        extend_with_floats(out, &self.coordinates);
        extend_with_count(out, usize::from(self.groups.is_some()));
        if let Some((groups, starts)) = &self.groups {
            groups.write(out);
            starts.iter().for_each(|&start| extend_with_count(out, start));
        }
    }

    fn read(reader: &mut Reader, dims: usize) -> Result<Self, Error> {
        let count = reader.count()?;
        let coordinates = reader.floats(dims * (count + MOST_LANES))?;
        let mut groups = None;
        if reader.count()? == 1 {
            let level = Self::read(reader, dims)?;
            let starts = (0..=level.count).map(|_| reader.count()).collect::<Result<Vec<_>, _>>()?;
            if !starts.is_sorted() || starts[level.count] != count {
                return Err(reader.malformed());
            }
            groups = Some((Box::new(level), starts));
        }
        if count == 0 { Err(reader.malformed()) } else { Ok(Self { dims, count, coordinates, groups }) }
    }
}

struct Scan<'a> {
    level: &'a Level,
    point: &'a [f64],
    spans: &'a [(usize, usize)],
    count: usize,
    found: &'a mut Vec<Neighbour>,
}

impl WithSimd for Scan<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (width, row_length) = (S::F64_LANES, self.level.count + MOST_LANES);
        let mut worst = f64::INFINITY;
        for &(start, end) in self.spans {
            for first in (start..end).step_by(width) {
                let mut squared = simd.splat_f64s(0.0);
                for (dim, &x) in self.point[..self.level.dims].iter().enumerate() {
                    let centres = &self.level.coordinates[dim * row_length + first..][..width];
                    let step = simd.sub_f64s(
                        bytemuck::pod_read_unaligned(bytemuck::cast_slice(centres)),
                        simd.splat_f64s(x),
                    );
                    // Not fused, so that every machine breaks ties the same way.
                    squared = simd.add_f64s(squared, simd.mul_f64s(step, step));
                }
                if simd.first_true_m64s(simd.less_than_f64s(squared, simd.splat_f64s(worst))) >= width {
                    continue;
                }
                for (cell, &squared_distance) in (first..end).zip(lanes(&[squared])) {
                    if squared_distance < worst {
                        insert(self.found, self.count, Neighbour { cell, squared_distance });
                        if self.found.len() == self.count {
                            worst = self.found[self.count - 1].squared_distance;
                        }
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn insert(found: &mut Vec<Neighbour>, count: usize, new: Neighbour) {
    if found.len() < count {
        found.push(new);
    }
    let mut at = found.len() - 1;
    while at > 0 && found[at - 1].squared_distance > new.squared_distance {
        found[at] = found[at - 1];
        at -= 1;
    }
    found[at] = new;
}
