//! Months, times of day and the like have types, but SQL may still spell them as their file does.
//!
//! A text that is compared with such a column is read as the file's cells are. A statement that uses the
//! column as text in any other way gets it as text, and so does one that only stores it.

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Between, BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast, lit,
};

use crate::files::{Annotation, TimeSort, shape, spelt_time};

/// These take any type, but mean its text.
const TEXT_FUNCTIONS: [&str; 2] = ["concat", "concat_ws"];

fn input_columns(node: &LogicalPlan) -> DFSchema {
    merge_schema(&node.inputs())
}

/// The type of an expression that is such a column.
fn spelt_type(expression: &Expr, columns: &DFSchema) -> Option<DataType> {
    let (_, field) = expression.to_field(columns).ok()?;
    Annotation::SpeltTime.is_on(&field).then(|| field.data_type().clone())
}

fn text_of(expression: &Expr) -> Option<&str> {
    match expression {
        Expr::Literal(value, _) => value.try_as_str()?,
        Expr::Cast(Cast { expr, field }) if field.data_type().is_string() => text_of(expr),
        _ => None,
    }
}

fn as_value(text: &str, data_type: &DataType) -> Option<ScalarValue> {
    let (nanoseconds, sort) = spelt_time(text.trim())?;
    let precise = match TimeSort::of_type(data_type)? {
        own if own != sort => return None,
        TimeSort::Span if matches!(data_type, DataType::Duration(_)) => {
            DataType::Duration(TimeUnit::Nanosecond)
        }
        TimeSort::Span => DataType::Time64(TimeUnit::Nanosecond),
        TimeSort::Zoned => DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into())),
        TimeSort::Local => DataType::Timestamp(TimeUnit::Nanosecond, None),
    };
    let precise = cast(&Int64Array::from(vec![i64::try_from(nanoseconds).ok()?]), &precise).ok()?;
    // Noon is not the day that it falls on, so a value keeps its precision if the column's type would lose it.
    let typed = cast(&precise, data_type)
        .ok()
        .filter(|typed| cast(typed, precise.data_type()).is_ok_and(|back| back == precise.clone()));
    ScalarValue::try_from_array(&typed.unwrap_or(precise), 0).ok()
}

/// Gives each text that is compared with such a column its value. `with_examples` says that the values are
/// only stand-ins, with which a client's statement is described.
pub(super) fn read_literals(plan: LogicalPlan, with_examples: bool) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let (columns, names) = (input_columns(&node), NamePreserver::new(&node));
        if !columns.fields().iter().any(|field| Annotation::SpeltTime.is_on(field)) {
            return Ok(Transformed::no(node));
        }
        let read = |column: &Expr, other: &mut Expr| {
            let Some(data_type) = spelt_type(column, &columns).filter(DataType::is_temporal) else { return };
            let is_stand_in =
                with_examples && (text_of(other).is_some() || matches!(other, Expr::Placeholder(_)));
            let stand_in = || ScalarValue::try_from(&data_type).ok().filter(|_| is_stand_in);
            if let Some(value) = text_of(other).and_then(|text| as_value(text, &data_type)).or_else(stand_in)
            {
                *other = lit(value);
            }
        };
        node.map_expressions(|expression| {
            let name = names.save(&expression);
            let rewritten = expression.transform_up(|mut expression| {
                match &mut expression {
                    Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
                        read(left, right);
                        read(right, left);
                    }
                    Expr::Between(Between { expr, low, high, .. }) => {
                        [low, high].into_iter().for_each(|end| read(expr, end))
                    }
                    Expr::InList(InList { expr, list, .. }) => {
                        list.iter_mut().for_each(|item| read(expr, item))
                    }
                    _ => {}
                }
                Ok(Transformed::yes(expression))
            })?;
            Ok(rewritten.update_data(|expression| name.restore(expression)))
        })
    });
    Ok(rewritten?.data)
}

/// Whether the types of a plan fit together, with no time turned into text nor text into a time.
pub(super) fn suits_types(plan: &LogicalPlan, state: &SessionState) -> bool {
    let mixes =
        |_: &LogicalPlan, part: &Expr, columns: &DFSchema| mixes_time_and_text(part, columns).then_some(());
    analysed(plan, state).is_some_and(|plan| find(&plan, mixes).is_none())
}

/// Whether a plan that has such columns as text never needs them as times.
pub(super) fn suits_text(plan: &LogicalPlan, state: &SessionState) -> bool {
    let needs_time = |_: &LogicalPlan, part: &Expr, columns: &DFSchema| {
        matches!(part, Expr::Cast(Cast { expr, field })
            if field.data_type().is_temporal() && matches!(**expr, Expr::Column(_)) && spelt_type(expr, columns).is_some())
        .then_some(())
    };
    analysed(plan, state).is_some_and(|plan| find(&plan, needs_time).is_none())
}

/// A warning, if the plan compares such a column as text where its times would compare otherwise, or takes a
/// typed one for the text that it was.
pub(super) fn doubt(plan: &LogicalPlan) -> Option<String> {
    find(plan, |node, part, columns| {
        let (orders, operands): (bool, Vec<&Expr>) = match part {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::StringConcat, right }) => {
                let is_typed = |side: &&Expr| spelt_type(side, columns).is_some_and(|own| own.is_temporal());
                let column = [&**left, right].into_iter().find(is_typed)?;
                return Some(format!(
                    "`{column}` is stored as a date or time, so `||` gets it in full; shorten it with to_char"
                ));
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => (
                matches!(op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq),
                vec![left, right],
            ),
            Expr::Between(Between { expr, low, high, .. }) => (true, vec![expr, low, high]),
            Expr::InList(InList { expr, list, .. }) => (false, list.iter().chain([&**expr]).collect()),
            Expr::AggregateFunction(call) if ["min", "max"].contains(&call.func.name()) => {
                (true, call.params.args.iter().collect())
            }
            Expr::WindowFunction(call) => (true, call.params.order_by.iter().map(|key| &key.expr).collect()),
            _ => (
                matches!(node, LogicalPlan::Sort(sort) if sort.expr.iter().any(|key| key.expr == *part)),
                vec![part],
            ),
        };
        operands.iter().find_map(|operand| {
            let (_, field) =
                operand.to_field(columns).ok().filter(|(_, field)| field.data_type().is_string())?;
            let own = Annotation::Shape.value(&field)?;
            // One letter is that of `2024Q1`.
            let sorts = (own.starts_with("9999") && own.matches('A').count() <= 1)
                || (own.starts_with("99:") && !own.contains('A'));
            let is_spelt_otherwise = |text: &str| spelt_time(text).is_some() && !own.chars().eq(shape(text));
            let differs = (orders && !sorts)
                || operands.iter().filter_map(|other| text_of(other)).any(is_spelt_otherwise);
            differs.then(|| {
                format!(
                    "`{}` is text in this statement, so it compares letter by letter and not by time",
                    field.name()
                )
            })
        })
    })
}

/// The query within a statement, with every implied cast in place. None if its types do not fit.
fn analysed(plan: &LogicalPlan, state: &SessionState) -> Option<LogicalPlan> {
    let query = match plan {
        LogicalPlan::Explain(explain) => &explain.plan,
        LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) if !plan.inputs().is_empty() => plan.inputs()[0],
        _ => plan,
    };
    state.analyzer().execute_and_check(query.clone(), state.config_options(), |_, _| {}).ok()
}

/// The first answer of `look` about any part of any expression, given its node and that node's input columns.
fn find<T>(plan: &LogicalPlan, look: impl Fn(&LogicalPlan, &Expr, &DFSchema) -> Option<T>) -> Option<T> {
    let mut found = None;
    let walk = plan.apply_with_subqueries(|node| {
        let columns = input_columns(node);
        node.apply_expressions(|expression| {
            expression.apply(|part| {
                found = look(node, part, &columns);
                Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
            })
        })
    });
    walk.ok().and(found)
}

fn mixes_time_and_text(expression: &Expr, columns: &DFSchema) -> bool {
    let is_typed =
        |column: &Expr| spelt_type(column, columns).is_some_and(|data_type| data_type.is_temporal());
    match expression {
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
            match (expr.get_type(columns).unwrap_or(DataType::Null), field.data_type()) {
                (from, to) if from.is_temporal() && to.is_string() => true,
                (from, to) if from.is_string() && to.is_temporal() => {
                    let lacks_zone = |text| {
                        TimeSort::of_type(to) == Some(TimeSort::Zoned)
                            && matches!(spelt_time(text), Some((_, TimeSort::Local)))
                    };
                    text_of(expr)
                        .is_none_or(|text| lacks_zone(text) || ScalarValue::from(text).cast_to(to).is_err())
                }
                _ => false,
            }
        }
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => {
            is_typed(left) && matches!(**right, Expr::Placeholder(_))
        }
        Expr::ScalarFunction(call) => {
            let parses = call.name().starts_with("to_") && call.name() != "to_char" && call.args.len() > 1;
            (parses || TEXT_FUNCTIONS.contains(&call.name())) && call.args.iter().any(is_typed)
        }
        _ => false,
    }
}
