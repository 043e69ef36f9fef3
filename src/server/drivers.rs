//! Drivers' own queries about the catalogue that DataFusion cannot plan, and simpler ones with the same answers.

use pgwire::api::Type;

use super::parameters::built_in_types;

/// The SQL to run in place of `text`, and its parameters' types.
pub(super) fn stand_in(text: &str) -> Option<(String, Vec<Type>)> {
    let text = text.trim_start();
    if text.starts_with("WITH RECURSIVE typeinfo_tree(") {
        Some((array_types(), vec![Type::OID_ARRAY]))
    } else if text.starts_with("SELECT typinput='pg_catalog.array_in'::regproc as is_array, typtype, typname")
    {
        // JDBC's, for every type or for one.
        let all = "SELECT typinput = 'array_in' AS is_array, typtype, typname, oid FROM pg_catalog.pg_type";
        Some(match text.contains("pg_type.oid = $1") {
            true => (format!("{all} WHERE oid = $1"), vec![Type::INT8]),
            false => (all.into(), Vec::new()),
        })
    } else {
        let is_asked = text == "SELECT setting FROM pg_catalog.pg_settings WHERE name='max_index_keys'";
        is_asked.then(|| ("SELECT '32' AS setting".into(), Vec::new()))
    }
}

/// What asyncpg asks before it first reads or sends an array.
fn array_types() -> String {
    let types: Vec<Type> = built_in_types().collect();
    let row = |array: &Type| {
        let item = types.iter().find(|item| array.name().strip_prefix('_') == Some(item.name()))?;
        Some(format!("({}, '{}', {}, '{}')", array.oid(), array.name(), item.oid(), item.name()))
    };
    format!(
        "SELECT oid, 'pg_catalog' AS ns, name, X'62' AS kind, NULL AS basetype, elemtype, X'2c' AS elemdelim,
                NULL AS range_subtype, NULL AS attrtypoids, NULL AS attrnames, 0 AS depth, NULL AS basetype_name,
                elemtype_name, NULL AS range_subtype_name
         FROM (VALUES {}) AS arrays (oid, name, elemtype, elemtype_name) WHERE oid = ANY($1)",
        types.iter().filter_map(row).collect::<Vec<_>>().join(", ")
    )
}
