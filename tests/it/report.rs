//! `dgp models report`, and the other pages that the program makes: completions and the man page.

use crate::cluster::Cluster;
use crate::support::{Workspace, number, waves};

const QUICK: &str = "--kernel se --max-iterations 8";

fn with_waves() -> Workspace {
    let workspace = Workspace::new();
    workspace.save("train.csv", &waves(150, 1));
    workspace.save("test.csv", &waves(120, 2));
    workspace
}

fn train(workspace: &Workspace, options: &str) {
    workspace.dgp(&format!("train train.csv --target y --model m {QUICK} {options}")).succeeds();
}

#[track_caller]
pub fn report(workspace: &Workspace, arguments: &str) -> String {
    assert_eq!(workspace.dgp(&format!("models report {arguments} --output page.html")).succeeds(), "");
    let page = std::fs::read_to_string(workspace.path("page.html")).unwrap();
    for unwanted in ["NaN", "too large to compute", "<script", "src=", "href=", "url("] {
        assert!(!page.contains(unwanted), "the page has {unwanted}");
    }
    page
}

/// What lies between the first `start` and the next `end`.
#[track_caller]
fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let (_, rest) = text.split_once(start).unwrap_or_else(|| panic!("no {start} in {text}"));
    rest.split_once(end).unwrap().0
}

pub fn section<'a>(page: &'a str, id: &str) -> &'a str {
    between(page, &format!("<section id=\"{id}\">"), "</section>")
}

/// The numbers in the table row that starts with `heading`, with percentages as shares.
#[track_caller]
pub fn cells(text: &str, heading: &str) -> Vec<Option<f64>> {
    let parse = |cell: &str| {
        let cell = cell.split('<').next()?.replace('−', "-").replace(',', "");
        let unit = if cell.ends_with('%') { 0.01 } else { 1.0 };
        Some(unit * cell.trim_end_matches('%').parse::<f64>().ok()?)
    };
    between(text, &format!("<th>{heading}"), "</tr>")
        .split("<td class=\"number\">")
        .skip(1)
        .map(parse)
        .collect()
}

#[track_caller]
pub fn assert_shows(shown: Option<f64>, exact: f64) {
    assert!(
        shown.is_some_and(|shown| (shown - exact).abs() <= 0.005 * exact.abs()),
        "{shown:?} is not {exact}"
    );
}

#[track_caller]
fn assert_metrics(page: &str, expected: &serde_json::Value) {
    for (heading, name) in
        [("MAE", "mae"), ("RMSE", "rmse"), ("R²", "r2"), ("NLPD", "nlpd"), ("Coverage", "coverage")]
    {
        assert_shows(cells(section(page, "accuracy"), heading)[0], number(expected, name));
    }
}

#[test]
fn the_figures_on_data_are_those_of_evaluate() {
    let workspace = with_waves();
    train(&workspace, "");
    workspace.save(
        "many.csv",
        &format!("SELECT a, b, CASE WHEN a < 1.9 THEN y END AS \"Y\" FROM ({})", waves(2500, 3)),
    );
    let page = report(&workspace, "m --data many.csv");
    assert_metrics(&page, &workspace.rows("evaluate many.csv --model m")[0]);

    let baseline = "SELECT sqrt(avg(power(\"Y\" - mean, 2))) AS rmse, count(*) - count(\"Y\") AS absent
                    FROM 'many.csv' CROSS JOIN (SELECT avg(y) AS mean FROM 'train.csv')";
    let baseline = &workspace.sql(baseline)[0];
    assert_shows(cells(&page, "RMSE")[1], number(baseline, "rmse"));
    assert!(page.contains(&format!("for want of a target: {} rows", baseline["absent"])));

    let half = number(&workspace.rows("evaluate many.csv --model m --level 0.5")[0], "coverage");
    assert_shows(between(&page, "the 50% interval held ", "%").parse().ok(), 100.0 * half);
    assert_eq!(between(&page, "id=\"scatter\"", "</figure>").matches("<circle").count(), 2000);
    assert_eq!(section(&page, "effects").matches("<polygon").count(), 2);
    assert!(page.contains("id=\"curve\"") && !page.contains("flatter"));
    assert!(report(&workspace, "m --data train.csv").contains("flatter"));
}

#[test]
fn without_data_a_version_shows_its_own_stored_metrics() {
    let workspace = with_waves();
    train(&workspace, "--features a");
    train(&workspace, "");
    let [first, second] =
        [1, 2].map(|version| workspace.sql(&format!("SELECT * FROM evaluate('m@{version}')")).remove(0));
    let page = report(&workspace, "m@1");
    assert_metrics(&page, &first);
    assert!(page.contains("from 1 feature.") && !page.contains("id=\"scatter\""));
    // A table that fits one expert is held out row by row, so the baseline is its standard deviation.
    let spread = &workspace.sql("SELECT stddev_pop(y) AS spread FROM 'train.csv'")[0];
    assert_shows(cells(&page, "RMSE")[1], number(spread, "spread"));
    assert_shows(cells(section(&page, "versions"), "2")[2], number(&second, "rmse"));
    assert_metrics(&report(&workspace, "m"), &second);
}

#[test]
fn every_method_has_a_report_and_versions_are_compared_on_the_data() {
    let workspace = with_waves();
    for method in ["rbcm", "bcm", "gpoe", "poe", "grbcm", "sod", "fitc", "exact"] {
        let size = if method == "exact" { "" } else { "--expert-rows 40" };
        train(&workspace, &format!("--method {method} {size}"));
        let page = report(&workspace, "m");
        assert!(section(&page, "accuracy").contains("Not measured"));
        assert!(section(&page, "training").contains(&format!("<code>{method}</code>")));
        assert_eq!(section(&page, "effects").matches("<svg").count(), 2);
    }
    let page = report(&workspace, "m@2 --data test.csv");
    assert_metrics(&page, &workspace.rows("evaluate test.csv --model m@2")[0]);
    let fitc = &workspace.rows("evaluate test.csv --model m@7")[0];
    assert_shows(cells(section(&page, "versions"), "7")[2], number(fitc, "rmse"));
    assert_eq!(cells(section(&page, "versions"), "1")[2], None);
}

#[test]
fn categories_times_flags_and_gaps_have_effects_and_all_text_is_escaped() {
    let workspace = Workspace::new();
    let mut table = "<script>x</script>,it's $model,day,flag,z_score,y<u>\n".to_string();
    for row in 0..120 {
        let (kind, size, flag) = (["<img a='1'>", "007", "R&D"][row % 3], row * 7 % 11, row % 4 == 0);
        let y = [0, 10, 20][row % 3] + if row % 10 == 0 { 100 } else { size } + 5 * usize::from(flag);
        let size = if row % 10 == 0 { String::new() } else { size.to_string() };
        table +=
            &format!("{kind},{size},{}-{:02}-01,{flag},{},{y}\n", 2010 + row / 12, row % 12 + 1, row % 7);
    }
    workspace.write("<b>.csv", table);
    workspace.dgp(&format!("train <b>.csv --target y<u> --model it's<em> {QUICK}")).succeeds();
    let page = report(&workspace, "it's<em> --data <b>.csv");
    for (raw, escaped) in
        [("<img", "&lt;img"), ("y<u>", "y&lt;u&gt;"), ("<em>", "&lt;em&gt;"), ("<b>.csv", "&lt;b&gt;.csv")]
    {
        assert!(!page.contains(raw) && page.contains(escaped), "{raw}");
    }
    let panel =
        |feature: &str| between(section(&page, "effects"), &format!("<bdi>{feature}</bdi>"), "</figure>");
    let kinds = panel("&lt;script&gt;x&lt;/script&gt;");
    assert!(
        kinds.contains("\n007\n") && kinds.contains("\nR&amp;D\n") && kinds.matches("<circle").count() == 3
    );
    assert_eq!(panel("flag").matches("<circle").count(), 2);
    assert!(panel("day").contains("Typical: <bdi>2014-12-") && panel("day").contains("\n2015\n"));
    // The kinds add 10 on average and the flag 1.25, so a missing size makes 111.25.
    let if_missing: f64 = between(panel("it's $model"), "If missing, predicts ", " ").parse().unwrap();
    assert!((if_missing - 111.25).abs() < 4.0, "{if_missing}");
}

#[test]
fn one_row_and_a_constant_target_make_whole_pages() {
    for (table, says) in
        [("a,y\n1,5\n", "one value for every row"), ("a,y\n1,5\n2,5\n4,5\n", "id=\"effects\"")]
    {
        let workspace = Workspace::new();
        workspace.write("train.csv", table);
        train(&workspace, "");
        for arguments in ["m", "m --data train.csv"] {
            let page = report(&workspace, arguments);
            assert!(
                page.contains(says) && page.contains("always 5") && page.contains("too few rows to judge")
            );
            assert_eq!(cells(&page, "R²"), [None, None]);
        }
    }
}

#[test]
fn a_refused_or_failed_report_changes_no_file() {
    let workspace = with_waves();
    train(&workspace, "--method sod");
    let read = |name: &str| std::fs::read(workspace.path(name)).unwrap();
    let (training, test) = (read("train.csv"), read("test.csv"));
    workspace.write("page.html", "earlier");
    workspace.write("unlabelled.csv", "a,b,y\n1,2,\n");
    workspace.write("narrow.csv", "a,y\n1,2\n");
    workspace.write("folder.html/file", "");
    std::os::unix::fs::symlink("train.csv", workspace.path("train.html")).unwrap();
    std::os::unix::fs::symlink("test.csv", workspace.path("test.html")).unwrap();
    for (arguments, message) in [
        ("m --data test.csv -o test.csv", "end its name in .html"),
        ("m --data test.csv -o test.html", "would overwrite the input"),
        ("m -o train.html", "would overwrite the input"),
        ("m -o models/m/versions/page.html", "would overwrite the model `m`"),
        ("m -o folder.html", "name a file"),
        ("absent -o page.html", "there is no model `absent`"),
        ("m@9 -o page.html", "has no version 9"),
        ("m --data absent.csv -o page.html", "absent.csv"),
        ("m --data narrow.csv -o page.html", "no column `b`"),
        ("m --data unlabelled.csv -o page.html", "no row with a target"),
    ] {
        workspace.dgp(&format!("models report {arguments}")).fails(2, message);
    }
    assert_eq!(
        [read("train.csv"), read("test.csv"), read("page.html")],
        [training, test, b"earlier".to_vec()]
    );
    let mut names = std::fs::read_dir(workspace.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(!names.any(|name| name.to_string_lossy().starts_with(".dgp-")));
    assert!(report(&workspace, "m").ends_with("</html>"));
}

#[test]
fn a_cluster_makes_the_same_page() {
    let mut workspace = with_waves();
    train(&workspace, "--expert-rows 64");
    let embedded = report(&workspace, "m --data test.csv");
    let cluster = Cluster::start(1);
    workspace.use_cluster(&cluster);
    assert!(report(&workspace, "m --data test.csv") == embedded, "the pages differ");
}

#[test]
fn bash_completes_commands_and_flags() {
    let workspace = Workspace::new();
    workspace.write("dgp.bash", workspace.dgp("completions bash").succeeds());
    let complete = |line: &str| {
        let script = r#"source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                        _dgp dgp "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}""#;
        let mut bash = std::process::Command::new("bash");
        let output =
            bash.args(["-c", script, "bash"]).arg(workspace.path("dgp.bash")).args(line.split(' ')).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_eq!(complete("dgp models rep"), "report\n");
    assert_eq!(complete("dgp models report --out"), "--output\n");
    assert_eq!(complete("dgp train --method fi"), "fitc\n");
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        assert!(workspace.dgp(&format!("completions {shell}")).succeeds().contains("max-iterations"));
    }
    assert_eq!(workspace.dgp("completions absent").wait().code, Some(2));
}

#[test]
fn the_man_page_has_each_command_with_its_flags() {
    let page = Workspace::new().dgp("man").succeeds().replace("\\-", "-");
    assert!(page.contains(".TH dgp 1") && page.contains("DGP_WAREHOUSE"));
    assert!(page.contains("\ndgp train\n") && !page.contains("dgp-train(1)"));
    for (command, flag) in [("TRAIN", "--target"), ("PREDICT", "--latent"), ("MODELS REPORT", "--data")] {
        assert!(between(&page, &format!(".SH \"DGP {command}\""), ".SH").contains(flag), "{command}");
    }
}
