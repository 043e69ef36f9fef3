//! A term's weights, restated along directions that are independent both in the rows and in the prior.

use crate::term::{Place, Shape, Term};

/// A direction with less than this of its square left, once the earlier ones are taken out, is one of those.
const DEPENDENT: f64 = 1e-9;

/// ΦᵀΦ of one term, which has only a diagonal and the entries beside it.
#[derive(Clone)]
pub(crate) struct Gram {
    pub(crate) diagonal: Vec<f64>,
    pub(crate) beside: Vec<f64>,
}

impl Gram {
    /// `weights` has one for each place.
    pub(crate) fn new(slots: usize, places: &[Place], weights: &[f64]) -> Self {
        let mut gram = Self { diagonal: vec![0.0; slots], beside: vec![0.0; slots] };
        for (&Place { index, share }, weight) in places.iter().zip(weights) {
            let share = f64::from(share);
            gram.diagonal[index as usize] += weight * (1.0 - share) * (1.0 - share);
            gram.diagonal[index as usize + 1] += weight * share * share;
            gram.beside[index as usize] += weight * share * (1.0 - share);
        }
        gram
    }

    pub(crate) fn times(&self, weights: &[f64]) -> Vec<f64> {
        let mut product: Vec<f64> =
            self.diagonal.iter().zip(weights).map(|(entry, weight)| entry * weight).collect();
        for index in 1..weights.len() {
            product[index] += self.beside[index - 1] * weights[index - 1];
            product[index - 1] += self.beside[index - 1] * weights[index];
        }
        product
    }
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Groups of one kind share a prior on their variances.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Line,
    Tails,
    Bends,
    Missing,
    Levels,
}

/// Directions that have one prior variance between them.
pub(crate) struct Group {
    pub(crate) kind: Kind,
    /// Each has a square sum of 1 over the rows. Levels need none: each is its own direction.
    pub(crate) directions: Vec<Vec<f64>>,
    /// For each direction, how many rows see the group's variance.
    pub(crate) strengths: Vec<f64>,
}

/// A curve is a line, the rest of that line in its tails, waves in the knots' order whose variances fall as a random walk's do, and a step for a
/// missing value. All average zero over the rows.
pub(crate) fn groups(term: &Term, gram: &Gram) -> Vec<Group> {
    let knots = term.points.len();
    if term.shape == Shape::Levels {
        return vec![Group { kind: Kind::Levels, directions: Vec::new(), strengths: gram.diagonal.clone() }];
    }
    let mut taken: Vec<(Vec<f64>, Vec<f64>)> = Vec::new();
    let mut take = |at_knot: &dyn Fn(usize) -> f64, missing: f64| {
        let mut direction: Vec<f64> = (0..knots).map(at_knot).chain([missing, 0.0]).collect();
        let whole = dot(&direction, &gram.times(&direction));
        // The second round removes the rounding errors of the first.
        for (earlier, product) in taken.iter().chain(&taken) {
            let share = dot(&direction, product);
            direction.iter_mut().zip(earlier).for_each(|(weight, earlier)| *weight -= share * earlier);
        }
        let square = dot(&direction, &gram.times(&direction));
        (square > DEPENDENT * whole && whole > 0.0).then(|| {
            direction.iter_mut().for_each(|weight| *weight /= square.sqrt());
            taken.push((direction.clone(), gram.times(&direction)));
            (direction, square)
        })
    };
    let rows = take(&|_| 1.0, 1.0).map_or(0.0, |(_, square)| square);
    let single = |kind, found: Option<(Vec<f64>, f64)>| {
        found.map(|(direction, _)| Group { kind, directions: vec![direction], strengths: vec![rows] })
    };
    let mut groups = Vec::from_iter(single(Kind::Missing, take(&|_| 0.0, 1.0)));
    if let [first, .., last] = term.points[..] {
        // A few far rows must not set the slope, nor follow it unless they show that they should.
        let [low, high] = bulk(&gram.diagonal[..knots]).map(|knot| term.points[knot]);
        let line = |low: f64, high: f64| {
            move |knot: usize| (term.points[knot].clamp(low, high) - low) / (high - low)
        };
        let reach = 0.5 * (high - low);
        let (low, high) =
            if low < high { (first.max(low - reach), last.min(high + reach)) } else { (first, last) };
        groups.extend(single(Kind::Line, take(&line(low, high), 0.0)));
        groups.extend(single(Kind::Tails, take(&line(first, last), 0.0)));
        let waves = (1..knots).filter_map(|wave| {
            let turn = std::f64::consts::PI * wave as f64 / (knots - 1) as f64;
            let (direction, square) = take(&|knot| libm::cos(turn * knot as f64), 0.0)?;
            Some((direction, 8.0 * square / (wave * wave) as f64))
        });
        let (directions, strengths): (Vec<_>, Vec<_>) = waves.unzip();
        if !directions.is_empty() {
            groups.push(Group { kind: Kind::Bends, directions, strengths });
        }
    }
    groups
}

/// The first and the last knot that are not among the outermost fiftieth of the rows.
fn bulk(rows: &[f64]) -> [usize; 2] {
    let few = rows.iter().sum::<f64>() / 50.0;
    let within_few = |rows: &mut dyn Iterator<Item = &f64>| {
        rows.scan(0.0, |total, rows| Some(std::mem::replace(total, *total + rows) + rows))
            .take_while(|total| *total < few)
            .count()
    };
    [within_few(&mut rows.iter()), rows.len() - 1 - within_few(&mut rows.iter().rev())]
}
