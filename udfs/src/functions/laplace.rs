//! `gp_laplace`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{Laplace, Sums};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "The sums of `gp_information` for classes or counts, by Laplace's method. The gradient follows the mode as it moves. Past 128 inputs the information is left out.",
    syntax_example = "gp_laplace(expert, kernel, family)",
    argument(
        name = "expert",
        description = "From `gp_pack`, with up to 3,072 rows. Each point has the inputs, then the row's weight, then its latent prior mean. With several means, the target is the number of a class from 0, and each class is told from the rest."
    ),
    argument(
        name = "kernel",
        description = "From `gp_kernel`. For counts its noise is part of the latent value, and classes ignore it."
    ),
    argument(
        name = "family",
        description = "`bernoulli`, with the logistic link, or `poisson`, with the logarithm."
    )
)]
#[derive(Default)]
pub(super) struct LaplaceLikelihood;

impl Aggregate for LaplaceLikelihood {
    const NAME: &str = "gp_laplace";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Text];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let (theta, family) = (row.kernel(1)?, row.text(2).parse()?);
        row.parts(0)?.iter().try_for_each(|part| Laplace::new(family, part, &theta)?.add_likelihood(sums))
    }
}
