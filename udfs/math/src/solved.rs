//! An expert that training has solved, so that scoring need not factorise it.
//!
//! It keeps α = K⁻¹y in place of the targets, and each row's surprise: its squared standardised
//! leave-one-out residual, αᵢ²/K⁻¹ᵢᵢ. A few rows that are spread over the whole expert are its landmarks.
//! In a gap the nearest rows are all on one side, and only the landmarks tell whether the expert has the others.

use crate::blend::{Blend, Nearest};
use crate::bytes::{Reader, extend_with_count, extend_with_floats, extend_with_singles};
use crate::expert::RowNoise;
use crate::large::LARGE_ROWS;
use crate::simd::InstructionSet;
use crate::{Error, Expert, Hyperparameters, Posterior, Prediction};

const TAG: &[u8; 4] = b"GPA1";
/// With noise for each row, or several latent functions.
const WIDER_TAG: &[u8; 4] = b"GPA2";
/// In length scales, rounding may move a point by this much of the noise's ratio to the signal, or by the next.
const ROUNDING_OF_NOISE: f64 = 1e-3;
const LEAST_ROUNDING: f64 = 1e-6;
const MOST_LANDMARKS: usize = 48;
const ROWS_A_LANDMARK: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct SolvedExpert {
    pub(crate) dims: usize,
    pub(crate) x: Vec<f64>,
    /// Given where the points are this plus offsets of single precision, which halves their size in storage.
    centre: Option<Vec<f64>>,
    pub(crate) alpha: Vec<f64>,
    pub(crate) surprises: Vec<f64>,
    pub(crate) landmarks: Vec<usize>,
    /// The noise variance, with any jitter.
    pub(crate) nugget: f64,
    /// The same for each row, if the rows have noise of their own.
    pub(crate) nuggets: Vec<f64>,
    /// Whether the nearest rows have `nugget` all the same, so that their variance tells only how near they are.
    pub(crate) by_distance: bool,
    /// The α of each latent function after the first.
    pub(crate) further: Vec<Vec<f64>>,
}

/// An expert while it is factorised.
pub struct Solver {
    expert: Expert,
    centre: Option<Vec<f64>>,
    posterior: Posterior,
    length_scales: Vec<f64>,
    /// How many of the expert's first rows count.
    rows: usize,
}

/// Each input's median, and the points rounded about it, unless that would move one too far.
fn rounded(expert: &Expert, theta: &Hyperparameters) -> Option<(Vec<f64>, Vec<f64>)> {
    let median = |dim: usize| {
        let mut values: Vec<f64> = expert.x().iter().skip(dim).step_by(expert.dims()).copied().collect();
        (!values.is_empty()).then(|| *values.select_nth_unstable_by(expert.rows() / 2, f64::total_cmp).1)
    };
    let centre: Vec<f64> = (0..expert.dims()).map(median).collect::<Option<_>>()?;
    let round = |(x, centre): (&f64, &f64)| centre + f64::from((x - centre) as f32);
    let x: Vec<f64> = expert.x().iter().zip(centre.iter().cycle()).map(round).collect();
    let allowed = LEAST_ROUNDING.max(ROUNDING_OF_NOISE * theta.noise_std() / theta.signal_std());
    let mut moves = x.iter().zip(expert.x()).zip(theta.length_scales().iter().cycle());
    // Storage rounds again, which must change nothing.
    let is_stable = x.iter().zip(centre.iter().cycle()).all(|pair| round(pair) == *pair.0);
    (is_stable && moves.all(|((new, old), scale)| (new - old).abs() <= allowed * scale))
        .then_some((centre, x))
}

/// Rows that are each the farthest from those before. The first is the farthest from the first row.
fn landmarks(x: &[f64], length_scales: &[f64], rows: usize) -> Vec<usize> {
    let (mut chosen, mut gaps, mut last) = (Vec::new(), vec![f32::INFINITY; rows], 0);
    let inputs: Vec<Vec<f64>> = (length_scales.iter().enumerate())
        .map(|(dim, scale)| x.iter().skip(dim).step_by(length_scales.len()).map(|x| x / scale).collect())
        .collect();
    while chosen.len() < MOST_LANDMARKS.min(rows / ROWS_A_LANDMARK) {
        let mut squares = vec![0.0; rows];
        for values in &inputs {
            squares
                .iter_mut()
                .zip(values)
                .for_each(|(square, value)| *square += (value - values[last]).powi(2));
        }
        // In single precision, equal distances stay equal whatever the inputs' units were.
        gaps.iter_mut().zip(squares).for_each(|(gap, square)| *gap = gap.min(square as f32));
        let widest = gaps.iter().copied().fold(0.0, f32::max);
        let Some(farthest) = gaps.iter().position(|gap| *gap == widest && widest > 0.0) else { break };
        if chosen.is_empty() {
            gaps.fill(f32::INFINITY);
        }
        last = farthest;
        chosen.push(farthest);
    }
    chosen
}

fn are_rows_once_each(numbers: &[usize], rows: usize) -> bool {
    let mut seen = vec![false; rows];
    numbers.iter().all(|&row| seen.get_mut(row).is_some_and(|seen| !std::mem::replace(seen, true)))
}

impl Solver {
    pub fn new(set: InstructionSet, expert: &Expert, theta: &Hyperparameters) -> Result<Self, Error> {
        if expert.rows() > LARGE_ROWS {
            return Err(Error::invalid(format!(
                "an expert to solve has at most {LARGE_ROWS} rows, not {}",
                expert.rows()
            )));
        }
        let (centre, x) = rounded(expert, theta).unzip();
        let mut own =
            Expert::new(expert.dims(), x.unwrap_or_else(|| expert.x().to_vec()), expert.y().to_vec())?;
        (own.held, own.noise) = (expert.held, expert.noise.clone());
        Ok(Self {
            posterior: Posterior::on(set, &own, theta, true)?,
            rows: own.rows(),
            length_scales: theta.length_scales().to_vec(),
            expert: own,
            centre,
        })
    }

    /// From here on, it is the expert without the rows that are held out.
    pub fn leave_out_held(&mut self) {
        self.rows = self.expert.rows() - self.expert.held;
        self.posterior.truncate(self.rows);
    }

    pub fn posterior(&self) -> &Posterior {
        &self.posterior
    }

    pub fn solved(&self) -> SolvedExpert {
        let tiled = self.posterior.inverted().expect("local scales were measured");
        let x = &self.expert.x()[..self.rows * self.expert.dims()];
        SolvedExpert {
            dims: self.expert.dims(),
            x: x.to_vec(),
            landmarks: landmarks(x, &self.length_scales, self.rows),
            centre: self.centre.clone(),
            alpha: tiled.factor.alpha.vectors::<pulp::Scalar>()[..self.rows].to_vec(),
            surprises: tiled.surprises[..self.rows]
                .iter()
                .map(|&value| (value as f32).min(f32::MAX).into())
                .collect(),
            nugget: tiled.factor.nugget,
            nuggets: tiled.factor.nuggets.iter().take(self.rows).copied().collect(),
            by_distance: false,
            further: Vec::new(),
        }
    }
}

impl SolvedExpert {
    /// From the α of each latent function at the `sites` of the first. Any `nugget` is that of the nearest rows.
    pub(crate) fn of_modes(
        sites: &Expert,
        theta: &Hyperparameters,
        mut alphas: Vec<Vec<f64>>,
        nugget: Option<f64>,
    ) -> Self {
        let ((centre, x), further) = (rounded(sites, theta).unzip(), alphas.split_off(1));
        let x = x.unwrap_or_else(|| sites.x().to_vec());
        Self {
            dims: sites.dims(),
            landmarks: landmarks(&x, theta.length_scales(), sites.rows()),
            x,
            centre,
            alpha: alphas.swap_remove(0),
            surprises: vec![1.0; sites.rows()],
            nugget: nugget.unwrap_or(theta.signal_variance()),
            nuggets: sites.noise.iter().map(|noise| noise.variance(theta.noise_variance())).collect(),
            by_distance: nugget.is_some(),
            further,
        }
    }

    pub fn rows(&self) -> usize {
        self.alpha.len()
    }

    /// Predicts at `rows` points, with the variances and the local scales of the rows nearest to each.
    pub fn predict(
        &self,
        set: InstructionSet,
        theta: &Hyperparameters,
        blend: &Blend,
        x: &[f64],
        rows: usize,
    ) -> Result<Vec<Prediction>, Error> {
        Ok(self.predict_all(set, theta, blend, x, rows)?.0)
    }

    /// The same, and then each point's means of the further latent functions.
    pub fn predict_all(
        &self,
        set: InstructionSet,
        theta: &Hyperparameters,
        blend: &Blend,
        x: &[f64],
        rows: usize,
    ) -> Result<(Vec<Prediction>, Vec<f64>), Error> {
        if self.rows() > 0 {
            theta.check_dims(self.dims)?;
        }
        theta.check_points(x, rows)?;
        crate::nearest::predict(set, self, theta, blend, x, rows)
    }

    /// The expert with its targets, y = Kα.
    pub fn unsolved(&self, theta: &Hyperparameters) -> Result<Expert, Error> {
        let means_only = Blend { rows: Nearest::NONE, landmarks: Nearest::NONE, ..Blend::PLAIN };
        let fitted = self.predict(InstructionSet::best(), theta, &means_only, &self.x, self.rows())?;
        let nugget = |row: usize| self.nuggets.get(row).copied().unwrap_or(self.nugget);
        let y = fitted.iter().enumerate().map(|(row, fitted)| fitted.mean + nugget(row) * self.alpha[row]);
        let of_kernel = theta.noise_variance();
        let noise = |own: &f64| RowNoise {
            weight: if *own < of_kernel { of_kernel / own } else { 1.0 },
            known: (own - of_kernel).max(0.0),
        };
        Expert::new(self.dims, self.x.clone(), y.collect())?
            .with_noise(self.nuggets.iter().map(noise).collect())
    }

    /// Appends the packed form. A packed value holds one expert, or the parts of a split one.
    /// Its rows' points, one after another.
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let is_wider = !self.nuggets.is_empty() || !self.further.is_empty();
        out.extend(if is_wider { WIDER_TAG } else { TAG });
        for count in [self.dims, self.rows(), usize::from(self.centre.is_some())] {
            extend_with_count(out, count);
        }
        extend_with_floats(out, &[self.nugget]);
        match &self.centre {
            Some(centre) => {
                extend_with_floats(out, centre);
                extend_with_singles(
                    out,
                    self.x.iter().zip(centre.iter().cycle()).map(|(x, centre)| x - centre),
                );
            }
            None => extend_with_floats(out, &self.x),
        }
        extend_with_floats(out, &self.alpha);
        extend_with_singles(out, self.surprises.iter().copied());
        extend_with_count(out, self.landmarks.len());
        self.landmarks.iter().for_each(|&row| extend_with_count(out, row));
        if is_wider {
            [usize::from(self.by_distance), self.further.len()]
                .into_iter()
                .for_each(|count| extend_with_count(out, count));
            [&self.nuggets]
                .into_iter()
                .chain(&self.further)
                .for_each(|values| extend_with_floats(out, values));
        }
    }

    /// The parts, or none if these are not the bytes of a solved expert.
    pub fn read_all(mut bytes: &[u8]) -> Result<Vec<Self>, Error> {
        let mut parts = Vec::new();
        while bytes.starts_with(TAG)
            || bytes.starts_with(WIDER_TAG)
            || !(parts.is_empty() || bytes.is_empty())
        {
            let is_wider = bytes.starts_with(WIDER_TAG);
            let mut reader =
                Reader::new(bytes, if is_wider { WIDER_TAG } else { TAG }, "an expert made by gp_solve")?;
            let (dims, rows, is_centred, nugget) =
                (reader.count()?, reader.count()?, reader.count()? == 1, reader.floats(1)?[0]);
            let centre = is_centred.then(|| reader.floats(dims)).transpose()?;
            let x = match &centre {
                Some(centre) => {
                    let mut x: Vec<f64> = reader.singles(rows * dims)?.collect();
                    for point in x.chunks_exact_mut(dims.max(1)) {
                        point.iter_mut().zip(centre).for_each(|(x, centre)| *x += centre);
                    }
                    x
                }
                None => reader.floats(rows * dims)?,
            };
            let (alpha, surprises) = (reader.floats(rows)?, reader.singles(rows)?.collect());
            let landmarks = (0..reader.count()?).map(|_| reader.count()).collect::<Result<Vec<_>, _>>()?;
            if rows > LARGE_ROWS || !are_rows_once_each(&landmarks, rows) {
                return Err(reader.malformed());
            }
            let (mut nuggets, mut by_distance, mut further) = (Vec::new(), false, Vec::new());
            if is_wider {
                let count;
                (by_distance, count, nuggets) = (reader.count()? == 1, reader.count()?, reader.floats(rows)?);
                further = reader.floats(count * rows)?.chunks(rows.max(1)).map(Vec::from).collect();
            }
            parts.push(Self {
                dims,
                x,
                centre,
                alpha,
                surprises,
                landmarks,
                nugget,
                nuggets,
                by_distance,
                further,
            });
            bytes = reader.rest();
        }
        Ok(parts)
    }
}
