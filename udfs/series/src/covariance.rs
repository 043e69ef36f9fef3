//! The kernel between rows. Its function of the lag is worked out once for each lag that occurs.

use faer::Mat;

use crate::kernel::{INPUTS, Kernel, LINEAR, NOISE, OF_LAG, PARTS, Parts, ROOT_3, Regressor, SCALES};
use crate::linear::{Inverse, add_scaled, factorise};
use crate::window::Window;

/// Of the noise's variance and of the whole variance, what is added to a matrix that does not factorise.
const JITTERS: [f64; 4] = [0.0, 1e-9, 1e-6, 1e-3];
/// Past this many ticks a table of lags would cost more than it saves.
const LONGEST_TABLE: u64 = 1 << 23;

/// The lags of some pairs of rows.
pub(crate) struct Lags {
    pub(crate) distinct: Vec<f64>,
    /// Pair by pair, which of those it has.
    pub(crate) slots: Vec<u32>,
}

impl Lags {
    /// Each of `positions` is paired with its `others`.
    fn new<'a>(positions: &[i64], others: impl Fn(usize) -> &'a [i64]) -> Self {
        let ends = || positions.iter().chain(others(0));
        let longest = ends().max().zip(ends().min()).map_or(0, |(last, first)| last.abs_diff(*first));
        let pairs = positions.len() * others(0).len();
        let mut known = vec![0u32; longest.min(LONGEST_TABLE).min(64 * pairs as u64) as usize + 1];
        let mut lags = Self { distinct: Vec::new(), slots: Vec::with_capacity(pairs) };
        for (at, position) in positions.iter().enumerate() {
            lags.slots.extend(others(at).iter().map(|other| {
                let (lag, mut unlisted) = (position.abs_diff(*other), 0);
                let slot = known.get_mut(lag as usize).unwrap_or(&mut unlisted);
                if *slot == 0 {
                    lags.distinct.push(lag as f64);
                    *slot = lags.distinct.len() as u32;
                }
                *slot - 1
            }));
        }
        lags
    }

    /// Of the lower triangle, column by column.
    pub(crate) fn within(window: &Window) -> Self {
        Self::new(&window.positions, |column| &window.positions[column..])
    }
}

/// How one input compares between a row, whose value is `own`, and others: the squared gap, and the product.
/// A missing value lies in a direction of its own.
#[inline(always)]
pub(crate) fn compare(is_category: bool, own: f64, other: f64) -> (f64, f64) {
    if is_category {
        return if own == other { (0.0, 1.0) } else { (2.0, 0.0) };
    }
    let [(a, a_missing), (b, b_missing)] =
        [own, other].map(|x| if x.is_nan() { (0.0, 1.0) } else { (x, 0.0) });
    ((a - b) * (a - b) + a_missing + b_missing, a * b)
}

/// The product of a value with itself.
pub(crate) fn own_product(is_category: bool, value: f64) -> f64 {
    if is_category || value.is_nan() { 1.0 } else { value * value }
}

/// The inputs' two terms between one row and some others.
pub(crate) struct InputTerms {
    pub(crate) smooth: Vec<f64>,
    /// The derivative of that by the logarithm of a length scale, over the scaled squared gap.
    pub(crate) slope: Vec<f64>,
    pub(crate) linear: Vec<f64>,
}

impl InputTerms {
    /// Between `row` of `rows`, and the rows of `others` from `first` on. With `is_itself`, that is the row itself.
    #[inline(always)]
    pub(crate) fn new(
        kernel: &Kernel,
        (rows, row): (&Window, usize),
        (others, first): (&Window, usize),
        is_itself: bool,
    ) -> Self {
        let count = others.len() - first;
        let (mut smooth, mut slope, mut linear) = (vec![0.0; count], vec![0.0; count], vec![0.0; count]);
        let (variance, mut itself) = (kernel.variance(LINEAR), 0.0);
        for (input, &is_category) in kernel.categories.iter().enumerate() {
            let (own, weight) = (rows.inputs[input][row], kernel.variance(SCALES + input).recip());
            for ((squared, linear), other) in
                smooth.iter_mut().zip(&mut linear).zip(&others.inputs[input][first..])
            {
                let (gap, product) = compare(is_category, own, *other);
                *squared += weight * gap;
                *linear += variance * weight * product;
            }
            itself += variance * weight * own_product(is_category, own);
        }
        if is_itself {
            (smooth[0], linear[0]) = (0.0, itself);
        }
        let variance = kernel.variance(INPUTS);
        for (smooth, slope) in smooth.iter_mut().zip(&mut slope) {
            let far = (ROOT_3 * smooth.sqrt()).min(200.0);
            let decay = variance * (-far).exp();
            (*smooth, *slope) = (decay * (1.0 + far), 3.0 * decay);
        }
        Self { smooth, slope, linear }
    }
}

/// A kernel on the rows of a window.
pub(crate) struct Covariance<'a> {
    pub(crate) kernel: &'a Kernel,
    pub(crate) window: &'a Window,
    lags: &'a Lags,
    /// At each distinct lag.
    values: Vec<f64>,
    pub(crate) slopes: Vec<[f64; OF_LAG]>,
    pub(crate) regressors: Vec<Regressor>,
}

fn centre(window: &Window) -> i64 {
    window.positions[window.len() / 2]
}

impl<'a> Covariance<'a> {
    pub(crate) fn new(kernel: &'a Kernel, window: &'a Window, lags: &'a Lags, with_slopes: bool) -> Self {
        let (lagged, mut values, mut slopes) = (kernel.lagged(), Vec::new(), Vec::new());
        for &lag in &lags.distinct {
            let (parts, own_slopes) = lagged.at(lag);
            values.push(parts.iter().sum());
            slopes.extend(with_slopes.then_some(own_slopes));
        }
        Self {
            kernel,
            window,
            lags,
            values,
            slopes,
            regressors: kernel.regressors(&window.positions, centre(window)),
        }
    }

    /// The targets less the prior mean.
    pub(crate) fn centred(&self) -> Vec<f64> {
        let rows = self.window.positions.iter().zip(&self.window.y);
        rows.map(|(position, y)| y - self.kernel.mean(*position).iter().sum::<f64>()).collect()
    }

    fn lower_triangle(&self, jitter: f64) -> Mat<f64> {
        let (rows, mut slots) = (self.window.len(), self.lags.slots.iter());
        let mut matrix = Mat::zeros(rows, rows);
        for column in 0..rows {
            let entries = &mut matrix.col_as_slice_mut(column)[column..];
            entries.iter_mut().zip(&mut slots).for_each(|(entry, slot)| *entry = self.values[*slot as usize]);
            entries[0] += self.kernel.variance(NOISE) + jitter * entries[0];
            for Regressor { values, .. } in &self.regressors {
                add_scaled(entries, values[column], &values[column..]);
            }
            if !self.window.inputs.is_empty() {
                let terms = InputTerms::new(self.kernel, (self.window, column), (self.window, column), true);
                [terms.smooth, terms.linear].iter().for_each(|term| add_scaled(entries, 1.0, term));
            }
        }
        matrix
    }

    /// The Cholesky factor, with jitter if it needs some.
    pub(crate) fn factor(&self) -> Option<Mat<f64>> {
        JITTERS.into_iter().find_map(|jitter| factorise(self.lower_triangle(jitter)))
    }

    pub(crate) fn inverse(&self) -> Option<Inverse> {
        if !self.window.is_regular() {
            return Some(Inverse::of_factor(&factorise(self.lower_triangle(0.0))?));
        }
        let mut first: Vec<f64> =
            self.lags.slots[..self.window.len()].iter().map(|slot| self.values[*slot as usize]).collect();
        first[0] += self.kernel.variance(NOISE);
        let mut inverse = Inverse::of_toeplitz(&first)?;
        self.regressors.iter().for_each(|regressor| inverse.add_outer(&regressor.values));
        Some(inverse)
    }
}

/// A query's covariances with the rows of a window, part by part, and its own variance without the noise.
pub(crate) struct Cross {
    pub(crate) parts: Vec<Parts>,
    pub(crate) variance: f64,
}

/// The covariances of each of `queries`, in turn.
pub(crate) fn cross<'a>(
    kernel: &'a Kernel,
    window: &'a Window,
    queries: &'a Window,
) -> impl Iterator<Item = Cross> {
    let (lags, lagged) = (Lags::new(&queries.positions, |_| &window.positions), kernel.lagged());
    let table: Vec<Parts> = lags.distinct.iter().map(|lag| lagged.at(*lag).0).collect();
    let [known, asked] = [window, queries].map(|rows| kernel.regressors(&rows.positions, centre(window)));
    let at_once: f64 = lagged.at(0.0).0.iter().sum();
    (0..queries.len()).map(move |query| {
        let slots = &lags.slots[query * window.len()..][..window.len()];
        let mut cross =
            Cross { parts: slots.iter().map(|slot| table[*slot as usize]).collect(), variance: at_once };
        for (known, asked) in known.iter().zip(&asked) {
            let own = asked.values[query];
            cross
                .parts
                .iter_mut()
                .zip(&known.values)
                .for_each(|(parts, value)| parts[known.part] += own * value);
            cross.variance += own * own;
        }
        if !window.inputs.is_empty() {
            let terms = InputTerms::new(kernel, (queries, query), (window, 0), false);
            for ((parts, smooth), linear) in cross.parts.iter_mut().zip(terms.smooth).zip(terms.linear) {
                parts[PARTS - 1] = smooth + linear;
            }
            let alone = queries.select(&[query]);
            let itself = InputTerms::new(kernel, (&alone, 0), (&alone, 0), true);
            cross.variance += itself.smooth[0] + itself.linear[0];
        }
        cross
    })
}

impl Cross {
    /// The posterior mean of each part, for the weights α = K⁻¹(y − m).
    pub(crate) fn mean(&self, prior: Parts, alpha: &[f64]) -> Parts {
        let add = |sums: Parts, (parts, weight): (&Parts, &f64)| {
            std::array::from_fn(|part| sums[part] + weight * parts[part])
        };
        self.parts.iter().zip(alpha).fold(prior, add)
    }

    pub(crate) fn sums(&self) -> impl Iterator<Item = f64> {
        self.parts.iter().map(|parts| parts.iter().sum())
    }
}
