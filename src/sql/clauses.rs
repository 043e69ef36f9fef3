//! The clauses that the parser takes and DataFusion's planner would drop. Each is rewritten, or refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, ColumnOption, CreateTable, Delete, DuplicateTreatment, Expr, FromTable, Function,
    FunctionArg, FunctionArguments, GroupByExpr, GroupByWithModifier, NamedWindowExpr, OrderByKind, Query,
    Select, SelectFlavor, SelectItem, SetExpr, Statement, TableAlias, TableConstraint, TableFactor, Value,
    VisitorMut, WindowType, visit_expressions,
};

use super::syntax::{Sql, constant, visit};
use crate::{Error, Result};

/// `is_scalar` says whether a function of this name works on one row.
pub(super) fn settle(sql: &mut Sql, is_scalar: impl Fn(&str) -> bool) -> Result<()> {
    visit(sql, &mut Clauses { is_scalar }).break_value().map_or(Ok(()), Err)
}

/// Refuses the first clause that is there.
fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> ControlFlow<Error> {
    match clauses.into_iter().find(|(is_there, _)| *is_there) {
        Some((_, clause)) => {
            let (clause, remedy) = clause.split_once("; ").unwrap_or((clause, "leave it out"));
            ControlFlow::Break(Error::input(format!("{clause} is not supported; {remedy}")))
        }
        None => ControlFlow::Continue(()),
    }
}

const INHERITED_WINDOW: &str = "a window that extends another; write it out in full";

struct Clauses<F> {
    is_scalar: F,
}

impl<F: Fn(&str) -> bool> VisitorMut for Clauses<F> {
    type Break = Error;

    fn pre_visit_statement(&mut self, statement: &mut Statement) -> ControlFlow<Error> {
        const SUBQUERY: &str = "a subquery in DELETE or UPDATE; use CREATE OR REPLACE TABLE … AS SELECT";
        let has_subquery = visit_expressions(&*statement, |expression| match expression {
            Expr::Subquery(_) | Expr::InSubquery { .. } | Expr::Exists { .. } => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        });
        match statement {
            Statement::Query(query) => {
                let select =
                    query.body.as_select().filter(|select| select.flavor != SelectFlavor::FromFirstNoSelect);
                refuse([(
                    select.is_some_and(|select| select.projection.is_empty()),
                    "SELECT without columns; write SELECT *",
                )])
            }
            Statement::Delete(Delete {
                limit,
                from: FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from),
                ..
            }) => refuse([
                (limit.is_some(), "DELETE … LIMIT; choose the rows with WHERE"),
                (from.iter().any(|table| !table.joins.is_empty()), "DELETE … JOIN"),
                (has_subquery.is_break(), SUBQUERY),
            ]),
            Statement::Update(update) => refuse([
                (!update.table.joins.is_empty(), "UPDATE … JOIN"),
                (has_subquery.is_break(), SUBQUERY),
            ]),
            Statement::CreateIndex(index) => refuse([(index.unique, "a UNIQUE index")]),
            Statement::CreateTable(table) => check_table(table),
            Statement::CreateView(view) => {
                refuse([(view.or_alter, "OR ALTER; write OR REPLACE"), (view.secure, "SECURE")])
            }
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let orders_all =
            query.order_by.as_ref().is_some_and(|order| matches!(order.kind, OrderByKind::All(_)));
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        refuse([
            (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
            (query.for_clause.is_some(), "FOR XML, FOR JSON or FOR BROWSE; use --format, or COPY"),
            (query.settings.is_some(), "SETTINGS; use SET"),
            (query.format_clause.is_some(), "FORMAT; use --format, or COPY"),
            (orders_all && query.body.as_select().is_none(), "ORDER BY ALL here; name the columns"),
            (ctes.clone().any(|cte| cte.from.is_some()), "FROM after a WITH query"),
        ])?;
        ctes.into_iter().try_for_each(|cte| check_alias(&cte.alias))?;
        check_set_operations(&query.body)
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            (select.flavor, select.projection) =
                (SelectFlavor::Standard, vec![SelectItem::Wildcard(Default::default())]);
        }
        if let Some(first) = select.prewhere.take() {
            let nested = |condition| Box::new(Expr::Nested(Box::new(condition)));
            select.selection = Some(match select.selection.take() {
                Some(second) => {
                    Expr::BinaryOp { left: nested(first), op: BinaryOperator::And, right: nested(second) }
                }
                None => first,
            });
        }
        if let GroupByExpr::Expressions(keys, modifiers) = &mut select.group_by
            && let [modifier @ (GroupByWithModifier::Rollup | GroupByWithModifier::Cube)] =
                modifiers.as_slice()
        {
            let sets = keys.drain(..).map(|key| vec![key]).collect();
            keys.push(if *modifier == GroupByWithModifier::Rollup {
                Expr::Rollup(sets)
            } else {
                Expr::Cube(sets)
            });
            modifiers.clear();
        }
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &select.group_by;
        let mut wildcards = select.projection.iter().filter_map(|item| match item {
            SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => Some(options),
            _ => None,
        });
        let extends = |window: &NamedWindowExpr| matches!(window, NamedWindowExpr::WindowSpec(spec) if spec.window_name.is_some());
        refuse([
            (
                !modifiers.is_empty(),
                "that ending of GROUP BY; use GROUP BY ROLLUP, CUBE or GROUPING SETS (…)",
            ),
            (!select.connect_by.is_empty(), "CONNECT BY; use WITH RECURSIVE"),
            (select.value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE"),
            (select.exclude.is_some(), "EXCLUDE after the columns; put it after the *"),
            (wildcards.any(|options| options.opt_ilike.is_some()), "* ILIKE; name the columns"),
            (select.named_window.iter().any(|window| extends(&window.1)), INHERITED_WINDOW),
        ])
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        const ORDINALITY: &str = "WITH ORDINALITY; use row_number()";
        let alias = match factor {
            TableFactor::Table {
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                index_hints,
                ..
            } => {
                refuse([
                    (!with_hints.is_empty() || !index_hints.is_empty(), "a table hint"),
                    (version.is_some(), "reading an earlier version of a table"),
                    (*with_ordinality, ORDINALITY),
                    (!partitions.is_empty(), "PARTITION (…); use WHERE"),
                    (json_path.is_some(), "a JSON path after a table"),
                    (args.as_ref().is_some_and(|args| args.settings.is_some()), "SETTINGS; use SET"),
                ])?;
                alias
            }
            TableFactor::Function { alias, args, with_ordinality, .. } => {
                let has_names = args.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)));
                refuse([
                    (*with_ordinality, ORDINALITY),
                    (has_names, "a named argument after LATERAL; give it by position"),
                ])?;
                alias
            }
            TableFactor::Derived { alias, .. }
            | TableFactor::UNNEST { alias, .. }
            | TableFactor::NestedJoin { alias, .. } => alias,
            _ => &None,
        };
        alias.iter().try_for_each(check_alias)
    }

    fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<Error> {
        if let Expr::SimilarTo { negated, expr, pattern, escape_char } = expression {
            let escape =
                escape_char.as_ref().map_or(Some("\\".into()), |escape| escape.clone().into_string());
            let Some((pattern, escape)) =
                constant(pattern).filter(|_| matches!(**pattern, Expr::Value(_))).zip(escape)
            else {
                return refuse([(true, "SIMILAR TO a pattern that is not a constant; use LIKE or ~")]);
            };
            let op = if *negated { BinaryOperator::PGRegexNotMatch } else { BinaryOperator::PGRegexMatch };
            let regex = Expr::value(Value::SingleQuotedString(as_regex(&pattern, escape.chars().next())));
            *expression = Expr::BinaryOp { left: expr.clone(), op, right: Box::new(regex) };
        }
        let Expr::Function(call) = expression else { return ControlFlow::Continue(()) };
        let name = call.name.to_string().to_lowercase();
        if let ("hash", FunctionArguments::List(list)) = (name.as_str(), &mut call.args)
            && let Some(last) = list.args.last_mut()
            && let FunctionArg::Named { name, arg, .. } = last
            && name.value.eq_ignore_ascii_case("seed")
        {
            *last = FunctionArg::Unnamed(arg.clone());
        }
        let is_of_one_row = (self.is_scalar)(&name) || name == "unnest";
        let extends = matches!(&call.over, Some(WindowType::WindowSpec(spec)) if spec.window_name.is_some());
        refuse([
            (
                call.parameters != FunctionArguments::None,
                &format!("a second list of arguments to {name}; give them in one"),
            ),
            (
                is_of_one_row && has_clause_of_aggregate(call),
                &format!("DISTINCT, ORDER BY, FILTER or OVER with {name}, a function of one row,"),
            ),
            (extends, INHERITED_WINDOW),
            (name == "hash" && call.args.to_string().starts_with("(*"), "hash(*); name the columns"),
        ])
    }
}

/// DataFusion would take a `SIMILAR TO` pattern for a regular expression as it stands.
fn as_regex(pattern: &str, escape: Option<char>) -> String {
    let (mut regex, mut characters, mut in_class) = (String::new(), pattern.chars(), false);
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => regex.extend(
                characters
                    .next()
                    .into_iter()
                    .flat_map(|next| next.is_ascii_graphic().then_some('\\').into_iter().chain([next])),
            ),
            '%' if !in_class => regex.push_str(".*"),
            '_' if !in_class => regex.push('.'),
            '.' | '^' | '$' | '\\' if !in_class => regex.extend(['\\', character]),
            _ => {
                in_class = character == '[' || (in_class && character != ']');
                regex.push(character);
            }
        }
    }
    format!("(?s)^(?:{regex})$")
}

fn has_clause_of_aggregate(call: &Function) -> bool {
    let in_list = matches!(&call.args, FunctionArguments::List(list)
        if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) || !list.clauses.is_empty());
    in_list
        || call.filter.is_some()
        || call.over.is_some()
        || call.null_treatment.is_some()
        || !call.within_group.is_empty()
}

fn check_alias(alias: &TableAlias) -> ControlFlow<Error> {
    let has_types = alias.columns.iter().any(|column| column.data_type.is_some());
    refuse([(has_types, "a type in a table's alias; use CAST"), (alias.at.is_some(), "AT in an alias")])
}

fn check_set_operations(body: &SetExpr) -> ControlFlow<Error> {
    let SetExpr::SetOperation { left, right, .. } = body else { return ControlFlow::Continue(()) };
    let selects_into =
        [left, right].iter().any(|side| side.as_select().is_some_and(|select| select.into.is_some()));
    refuse([(selects_into, "INTO within a UNION; use CREATE TABLE … AS")])?;
    [left, right].into_iter().try_for_each(|side| check_set_operations(side))
}

fn check_table(table: &CreateTable) -> ControlFlow<Error> {
    let mut options = table.columns.iter().flat_map(|column| &column.options).map(|option| &option.option);
    let is_key =
        |option: &ColumnOption| matches!(option, ColumnOption::PrimaryKey(_) | ColumnOption::Unique(_));
    let is_table_key = |constraint: &TableConstraint| {
        matches!(constraint, TableConstraint::PrimaryKey(_) | TableConstraint::Unique(_))
    };
    // Clients add keys unasked, and a table whose rows obey them is right.
    if options.clone().any(is_key) || table.constraints.iter().any(is_table_key) {
        log::warn!(
            "PRIMARY KEY and UNIQUE are trusted, not enforced: if {} gets a key twice, queries may be wrong",
            table.name
        );
    }
    let is_obeyed = |option: &ColumnOption| {
        is_key(option)
            || matches!(
                option,
                ColumnOption::Null
                    | ColumnOption::NotNull
                    | ColumnOption::Default(_)
                    | ColumnOption::Comment(_)
            )
    };
    match options.find(|option| !is_obeyed(option)) {
        Some(option) => refuse([(true, &format!("`{option}` on a column"))]),
        None => ControlFlow::Continue(()),
    }
}
