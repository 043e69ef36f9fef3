//! `gp_series_likelihood`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Error;
use dgp_math::internal::Sums;
use dgp_series::{Kernel, Totals, Window};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

/// What a pair of rows may take: three matrices, and the kernel's derivatives at a lag of its own.
const PAIR_BYTES: f64 = 100.0;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums the log marginal likelihoods of series, each with its overall variance integrated out. `gp_totals` gives the rows, the series that did not factorise, the log likelihood, its derivative by each of the kernel's `logs`, and the average information matrix, row by row.",
    syntax_example = "gp_series_likelihood(series, kernel)",
    argument(
        name = "series",
        description = "One standardised series, from `gp_pack`. A point is the time as a whole number, then any inputs. An input of 1e300 or more is missing."
    ),
    argument(
        name = "kernel",
        description = "JSON with up to three `periods` and the `logs` of: the noise; the size and the length of the trend, of the level and of the short term; the size, width and drift of each of three seasons; the sizes of the line, of the shapes, and of the inputs' linear and smooth terms; and each input's length scale. It may have `line`, the time over which the line rises by its size; `shapes`, for each season its prior mean at even phases; and `categories`, for each input whether it is one."
    )
)]
#[derive(Default)]
pub(super) struct SeriesLikelihood {
    /// The last row's kernel, with its text.
    kernel: Option<(String, Kernel)>,
}

impl Aggregate for SeriesLikelihood {
    const NAME: &str = "gp_series_likelihood";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Text];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let (window, json) = (Window::from_expert(&row.expert(0)?)?, row.text(1));
        row.require_room(window.len(), |rows| PAIR_BYTES * (rows as f64).powi(2))?;
        if self.kernel.as_ref().is_none_or(|(text, _)| text != json) {
            let kernel = serde_json::from_str(json)
                .map_err(|error| Error::Invalid(format!("the kernel is not usable: {error}")))?;
            self.kernel = Some((json.into(), kernel));
        }
        self.kernel.iter().try_for_each(|(_, kernel)| sums.add(&[0], &Totals::of(&window, kernel)?.terms()))
    }
}
