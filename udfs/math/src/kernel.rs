//! The four kernels and their hyperparameters. With r² = Σ ((x − x′)/ℓ)² and signal variance σ²:
//!
//! | kernel | k / σ² |
//! |---|---|
//! | `se` | exp(−r²/2) |
//! | `matern12` | exp(−r) |
//! | `matern32` | (1 + √3 r) exp(−√3 r) |
//! | `matern52` | (1 + √5 r + 5r²/3) exp(−√5 r) |

use std::str::FromStr;

use crate::Error;
use crate::bytes::{Reader, extend_with_count, extend_with_floats};

/// A stationary kernel with one length scale an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kernel {
    /// Infinitely smooth.
    SquaredExponential,
    /// Continuous but rough.
    Matern12,
    /// Once differentiable.
    Matern32,
    /// Twice differentiable.
    Matern52,
}

impl Kernel {
    /// Every kernel, in the order of their codes in packed values.
    pub const ALL: &[Self] = &[Self::SquaredExponential, Self::Matern12, Self::Matern32, Self::Matern52];

    /// The name used in options and manifests.
    pub fn name(self) -> &'static str {
        match self {
            Self::SquaredExponential => "se",
            Self::Matern12 => "matern12",
            Self::Matern32 => "matern32",
            Self::Matern52 => "matern52",
        }
    }
}

impl FromStr for Kernel {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.iter().copied().find(|kernel| kernel.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::invalid(format!("unknown kernel `{name}`; use se, matern12, matern32 or matern52"))
        })
    }
}

/// A kernel with its length scales, signal and noise, all checked.
#[derive(Clone, Debug, PartialEq)]
pub struct Hyperparameters {
    kernel: Kernel,
    length_scales: Vec<f64>,
    signal_std: f64,
    noise_std: f64,
}

/// What one of the optimiser's coordinates is the logarithm of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    LengthScale,
    Signal,
    Noise,
}

const TAG: &[u8; 4] = b"GPK1";

impl Hyperparameters {
    /// Length scales and the signal must be positive; the noise may be zero.
    pub fn new(
        kernel: Kernel,
        length_scales: Vec<f64>,
        signal_std: f64,
        noise_std: f64,
    ) -> Result<Self, Error> {
        // Within these bounds no square overflows or vanishes.
        let usable = |value: f64| (1e-100..=1e100).contains(&value);
        if let Some(bad) = length_scales.iter().find(|&&scale| !usable(scale)) {
            return Err(Error::invalid(format!("a length scale must be positive and finite, not {bad}")));
        }
        if !usable(signal_std) {
            return Err(Error::invalid(format!("signal_std must be positive and finite, not {signal_std}")));
        }
        if !(0.0..=1e100).contains(&noise_std) {
            return Err(Error::invalid(format!(
                "noise_std must be finite and not negative, not {noise_std}"
            )));
        }
        Ok(Self { kernel, length_scales, signal_std, noise_std })
    }

    /// From the optimiser's coordinates: log length scales, log signal std, log noise std.
    pub fn from_logs(kernel: Kernel, logs: &[f64]) -> Result<Self, Error> {
        let [scales @ .., signal, noise] = logs else {
            return Err(Error::invalid("hyperparameters need a signal and a noise"));
        };
        Self::new(
            kernel,
            scales.iter().map(|&log| libm::exp(log)).collect(),
            libm::exp(*signal),
            libm::exp(*noise),
        )
    }

    /// The coordinates in which gradients are given; see [`Self::from_logs`].
    pub fn logs(&self) -> Vec<f64> {
        self.length_scales.iter().chain([&self.signal_std, &self.noise_std]).map(|&v| libm::log(v)).collect()
    }

    /// What each of [`Self::logs`] is.
    #[doc(hidden)]
    pub fn parameters(&self) -> impl Iterator<Item = Parameter> {
        std::iter::repeat_n(Parameter::LengthScale, self.length_scales.len())
            .chain([Parameter::Signal, Parameter::Noise])
    }

    /// The kernel's family.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// One length scale an input.
    pub fn length_scales(&self) -> &[f64] {
        &self.length_scales
    }

    /// The prior standard deviation of the latent function.
    pub fn signal_std(&self) -> f64 {
        self.signal_std
    }

    /// The standard deviation of the observation noise.
    pub fn noise_std(&self) -> f64 {
        self.noise_std
    }

    pub(crate) fn signal_variance(&self) -> f64 {
        self.signal_std * self.signal_std
    }

    pub(crate) fn noise_variance(&self) -> f64 {
        self.noise_std * self.noise_std
    }

    pub(crate) fn check_dims(&self, dims: usize) -> Result<(), Error> {
        let scales = self.length_scales.len();
        if scales == dims {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the kernel has {scales} length scales, but the points have {dims} inputs"
        )))
    }

    pub(crate) fn check_points(&self, x: &[f64], rows: usize) -> Result<(), Error> {
        if x.len() == rows * self.length_scales.len() {
            return Ok(());
        }
        self.check_dims(x.len() / rows.max(1))?;
        Err(Error::invalid(format!("{} numbers do not make {rows} points", x.len())))
    }

    /// What to add to the diagonal: the noise variance alone, then with growing jitter.
    pub(crate) fn nuggets(&self) -> [f64; 5] {
        [0.0, 1e-10, 1e-8, 1e-6, 1e-4].map(|jitter| self.noise_variance() + jitter * self.signal_variance())
    }

    #[doc(hidden)]
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = TAG.to_vec();
        extend_with_count(&mut out, self.kernel as usize);
        extend_with_count(&mut out, self.length_scales.len());
        extend_with_floats(&mut out, &self.length_scales);
        extend_with_floats(&mut out, &[self.signal_std, self.noise_std]);
        out
    }

    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, TAG, "a kernel made by gp_kernel")?;
        let kernel = *Kernel::ALL.get(reader.count()?).ok_or_else(|| reader.malformed())?;
        let dims = reader.count()?;
        let (length_scales, stds) = (reader.floats(dims)?, reader.floats(2)?);
        Self::new(kernel, length_scales, stds[0], stds[1])
    }
}
