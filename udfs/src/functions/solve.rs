//! `gp_solve`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, LargeBinaryBuilder};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{InstructionSet, Solver};

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "Factorises an expert once, and keeps what `gp_predict` needs to score by the rule `local` without doing so again. The mean is then that of all the expert's rows, and the variance that of 40 near ones.",
    syntax_example = "gp_solve(expert, kernel)",
    argument(
        name = "expert",
        description = "From `gp_pack` or `gp_pack_nearest`, with up to 3,072 rows in a part."
    ),
    argument(name = "kernel", description = "From `gp_kernel`. Score with the same.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Solve;

impl Scalar for Solve {
    const NAME: &str = "gp_solve";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed, Kind::Packed]
    }

    fn result_type() -> DataType {
        DataType::LargeBinary
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let mut solved = LargeBinaryBuilder::new();
        for row in rows {
            let (row, mut packed) = (row?, Vec::new());
            for part in row.parts(0)? {
                let solver = Solver::new(InstructionSet::best(), &part, &row.kernel(1)?)?;
                crate::cache::warn_of_jitter(solver.posterior());
                solver.solved().write(&mut packed);
            }
            solved.append_value(packed);
        }
        Ok(Arc::new(solved.finish()))
    }
}
