//! The manual stays true: its SQL runs, and its function reference is the functions' own documentation.

use std::fmt::Write;

use crate::support::*;

/// Pages whose `sql` blocks run, in order, in a folder that holds `sales.csv` and `homes.csv`.
#[test]
fn the_sql_in_the_manual_runs() {
    let pages = std::fs::read_dir(project_file("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut blocks = 0;
    for page in
        pages.filter(|page| page.extension().is_some_and(|end| end == "md") && !page.ends_with("tutorial.md"))
    {
        let text = std::fs::read_to_string(&page).unwrap();
        let sql: Vec<&str> =
            text.split("```sql\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
        if !sql.is_empty() {
            let workspace = Workspace::new();
            workspace.start(&["run", &project_file("pipelines/sample_sales.sql")]).succeeds();
            workspace.write("page.sql", sql.join("\n;\n"));
            let ended = workspace.dgp("sql -f page.sql").wait();
            assert_eq!(ended.code, Some(0), "{}: {}", page.display(), ended.stderr);
            blocks += sql.len();
        }
    }
    assert!(blocks > 5);
}

/// Each cell of a printed table.
fn cells(table: &str) -> Vec<&str> {
    table
        .lines()
        .filter(|line| !line.starts_with('-'))
        .flat_map(|line| line.split('|'))
        .map(str::trim)
        .collect()
}

/// Does what a page says, in its order, and checks the tables that it shows. SQL that opens with a file's name is saved there.
fn follow(page: &str) -> Workspace {
    let (workspace, page) = (Workspace::new(), std::fs::read_to_string(project_file(page)).unwrap());
    let mut printed = String::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sql", sql) => match sql.lines().next().unwrap().strip_prefix("-- ") {
                Some(file) => workspace.write(file, sql),
                None => printed = workspace.start(&["sql", "-c", sql]).succeeds(),
            },
            ("sh", lines) => {
                for command in lines.lines().filter_map(|line| line.split(" #").next()?.strip_prefix("dgp "))
                {
                    printed = match command.trim().strip_prefix("run pipelines/") {
                        Some(pipeline) => {
                            workspace.start(&["run", &project_file(&format!("pipelines/{pipeline}"))])
                        }
                        None => workspace.dgp(command),
                    }
                    .succeeds();
                }
            }
            ("text", shown) => {
                // Another processor may round differently.
                let agree = |(shown, found): (&str, &str)| match (shown.parse::<f64>(), found.parse::<f64>())
                {
                    (Ok(shown), Ok(found)) => {
                        (shown - found).abs() <= 0.1 * shown.abs().max(10.0 * f64::from(shown.fract() == 0.0))
                    }
                    _ => shown == found,
                };
                let (expected, found) = (cells(shown), cells(&printed));
                assert!(
                    expected.len() == found.len() && expected.into_iter().zip(found).all(agree),
                    "{shown}{printed}"
                );
            }
            _ => {}
        }
    }
    workspace
}

#[test]
fn the_readme_works_in_the_order_given() {
    let report = std::fs::read_to_string(follow("README.md").path("report.html")).unwrap();
    assert!(report.contains("later_sales.csv") && !report.contains("flatter"));
}

#[test]
fn the_tutorial_works_in_the_order_given() {
    let workspace = follow("docs/tutorial.md");
    assert!(std::fs::read_to_string(workspace.path("report.html")).unwrap().contains("raised no flag"));
    assert_eq!(workspace.sql("FROM 'priced/' WHERE day = '2026-03-01'").len(), 3);
    assert_eq!(workspace.rows("models list prices").len(), 2);
}

#[test]
fn the_function_reference_is_up_to_date() {
    let (scalars, aggregates) = (dgp_udfs::internal::scalars(), dgp_udfs::internal::aggregates());
    let entries = scalars
        .iter()
        .map(|function| function.documentation())
        .chain(aggregates.iter().map(|function| function.documentation()));
    let (mut reference, mut section) = (String::new(), "");
    for entry in entries.map(Option::unwrap) {
        if std::mem::replace(&mut section, entry.doc_section.label) != section {
            writeln!(reference, "\n## {section}").unwrap();
        }
        writeln!(reference, "\n### `{}`\n\n{}\n", entry.syntax_example, entry.description).unwrap();
        entry
            .arguments
            .iter()
            .flatten()
            .for_each(|(name, meaning)| writeln!(reference, "- `{name}`: {meaning}").unwrap());
    }
    let (path, mark) = (
        project_file("docs/functions.md"),
        "<!-- Generated from here on: run the tests with DGP_UPDATE_DOCS=1. -->\n",
    );
    let page = std::fs::read_to_string(&path).unwrap();
    let (introduction, written) = page.split_once(mark).unwrap();
    if std::env::var_os("DGP_UPDATE_DOCS").is_some() {
        std::fs::write(&path, [introduction, mark, &reference].concat()).unwrap();
    }
    assert_eq!(written, reference);
}

#[test]
fn explain_analyze_measures_our_own_steps() {
    let workspace = Workspace::with_waves(300, 37);
    workspace.train("train.parquet", &format!("--expert-rows 64 {FIXED}"));
    let plan = workspace.sql("EXPLAIN ANALYZE SELECT * FROM predict(m, 'test.parquet')").pop().unwrap();
    for (step, rows) in [
        ("SpoolRows", Some(37)),
        ("RouteRows", Some(4 * 37)),
        ("MeetExperts", None),
        ("RejoinRows", Some(37)),
    ] {
        let line = plan["plan"].as_str().unwrap().lines().find(|line| line.contains(step)).unwrap();
        let metric = |name: &str| line.split_once(name).expect(line).1.split([',', ']']).next().unwrap();
        assert!(rows.is_none_or(|rows| metric("output_rows=") == rows.to_string()), "{line}");
        for name in ["output_rows=", "elapsed_compute=", "peak_mem_used="] {
            assert!(metric(name).contains(|digit| ('1'..='9').contains(&digit)), "{line}");
        }
    }
}

#[test]
fn explain_shows_the_stages_of_scoring() {
    let workspace = Workspace::with_waves(100, 5);
    workspace.train("train.parquet", &format!("--method rbcm --experts 8 --tree 2,2,2 {FIXED}"));
    let plan = workspace
        .sql("EXPLAIN FORMAT indent SELECT * FROM predict(m, 'test.parquet') WHERE a > 0")
        .pop()
        .unwrap();
    let mut rest = plan["plan"].as_str().unwrap();
    for stage in [
        "RejoinRows",
        "gp_combine",
        "gp_sum",
        "gp_sum",
        "gp_sum",
        "gp_predict",
        "MeetExperts",
        "RouteRows",
        "SpoolRows",
        "FilterExec",
    ] {
        rest = rest
            .split_once(stage)
            .unwrap_or_else(|| panic!("no {stage} in its place in {plan}"))
            .1
            .split_once('\n')
            .unwrap()
            .1;
    }
}
