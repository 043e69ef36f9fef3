//! How `dgp` forecasts: each series is an exact GP over time. It is outside the compatibility promise.

mod backtest;
mod calendar;
mod calibration;
mod covariance;
mod detect;
mod events;
mod filter;
mod history;
mod inputs;
mod kernel;
mod learn;
mod likelihood;
mod linear;
mod model;
mod outcomes;
mod placed;
mod predictor;
mod scaling;
mod screen;
mod search;
mod shapes;
mod smoother;
#[cfg(test)]
mod tests;
mod volatility;
mod window;
mod zone;

pub use backtest::{Exhibit, Scores};
pub use calendar::{Calendar, DayOfMonth, Step};
pub use detect::{Hints, SeasonHint, StepHint};
pub use history::{Bundle, History};
pub use kernel::{Kernel, MOST_SEASONS, PARTS};
pub use learn::{Brief, Evaluation, Learned, Pool, learn};
pub use likelihood::Totals;
pub use model::{Model, Remarks};
pub use outcomes::Outcomes;
pub use predictor::{Prediction, Predictor};
pub use scaling::Power;
pub use window::Window;
pub use zone::Zone;
