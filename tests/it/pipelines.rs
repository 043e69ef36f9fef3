//! Pipelines that run with nobody watching, over object storage, embedded and on a cluster.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::cluster::{Cluster, Fault, Process, S3Server, files_below};
use crate::support::*;

/// A workspace whose data and models are all on an S3 server.
struct Shop {
    workspace: Workspace,
    store: S3Server,
    _cluster: Option<Cluster>,
}

impl Shop {
    fn open(on_a_cluster: bool) -> Self {
        let (mut workspace, store) = (Workspace::new(), S3Server::start());
        workspace.environment = [store.env(), vec![("DGP_WAREHOUSE".into(), store.url("models"))]].concat();
        let cluster = on_a_cluster.then(|| Cluster::with_environment(2, store.env_of("executor-0")));
        cluster.iter().for_each(|cluster| workspace.use_cluster(cluster));
        workspace.save(&store.url("shop/holdout/rows.parquet"), &waves(200, 9));
        Self { workspace, store, _cluster: cluster }
    }

    fn deliver(&self, table: &str, day: &str, query: &str) {
        self.workspace.save(&self.store.url(&format!("shop/{table}/day={day}/rows.parquet")), query);
    }

    fn run(&self, pipeline: &str, day: &str, flags: &[&str]) -> Process {
        let (file, root, day) = (
            project_file(&format!("pipelines/{pipeline}.sql")),
            format!("root={}", self.store.url("shop")),
            format!("day={day}"),
        );
        self.workspace
            .start(&[&["run", &file, "--param", &root, "--param", &day, "--format", "json"], flags].concat())
    }

    fn query(&self, sql: &str) -> Vec<Value> {
        self.workspace.sql(&sql.replace("ROOT", &self.store.url("shop")))
    }

    /// Each version, and whether it is current.
    fn versions(&self) -> Value {
        self.workspace
            .rows("models list sales")
            .iter()
            .map(|row| json!([row["version"], row["is_current"]]))
            .collect()
    }

    fn records(&self) -> Vec<String> {
        let keys = self.store.keys().into_iter().filter(|key| key.starts_with("models/_runs/"));
        keys.map(|key| std::fs::read_to_string(self.store.file(&key)).unwrap()).collect()
    }
}

fn three_nights(shop: Shop) {
    shop.deliver("sales", "2026-03-01", &waves(150, 1));
    shop.run("retrain", "2026-03-01", &[]).succeeds();
    assert_eq!(shop.versions(), json!([[1, true]]));

    shop.deliver("sales", "2026-03-02", &format!("SELECT a, b, y + 3 AS y FROM ({})", waves(150, 2)));
    assert_eq!(json_lines(&shop.run("retrain", "2026-03-02", &[]).succeeds())[0]["promoted"], false);
    assert_eq!(shop.versions(), json!([[1, true], [2, false]]));
    shop.run("anomalies", "2026-03-02", &[]).succeeds();
    assert!(shop.query("SELECT * FROM 'ROOT/reports/anomalies-2026-03-02.csv'").len() > 140);

    for (day, rows) in [("2026-03-01", 30), ("2026-03-02", 50), ("2026-03-02", 40)] {
        shop.deliver("orders", day, &format!("SELECT a / 2 AS a, b / 2 AS b FROM ({})", waves(rows, 5)));
        shop.run("score", day, &[]).succeeds();
    }
    assert_eq!(
        column(&shop.query("SELECT count(*) AS n FROM 'ROOT/predictions/' GROUP BY day ORDER BY day"), "n"),
        [30.0, 40.0]
    );
    let served = shop.query("SELECT * FROM 'ROOT/predictions/day=2026-03-02/'");
    assert_same_predictions(
        &served,
        &shop.query("SELECT * FROM predict(sales@1, 'ROOT/orders/day=2026-03-02/')"),
        1e-12,
    );
    shop.deliver("orders", "2026-03-03", &format!("SELECT a * 9 AS a, b FROM ({})", waves(30, 5)));
    shop.run("score", "2026-03-03", &[]).fails(3, "unlike anything the model has seen");

    shop.deliver("sales", "2026-03-02", &waves(150, 2));
    shop.deliver("sales", "2026-03-03", &waves(150, 3));
    shop.run("retrain", "2026-03-03", &[]).succeeds();
    shop.run("retrain", "2026-03-03", &[]).succeeds();
    assert_eq!(shop.versions(), json!([[1, false], [2, false], [3, true]]));
    shop.workspace.dgp("models rollback sales").succeeds();
    assert_eq!(shop.versions(), json!([[1, true], [2, false], [3, false]]));

    let records: Vec<Value> = shop.records().iter().map(|text| serde_json::from_str(text).unwrap()).collect();
    let training = |run: usize| &records[run]["statements"][1];
    assert_eq!(
        (&training(1)["versions_read"], &training(1)["versions_written"], &training(1)["rows"]),
        (&json!(["sales@1"]), &json!(["sales@2"]), &json!(300))
    );
    assert_eq!(
        (&records[6]["outcome"], &records[8]["outcome"], &training(8)["skipped"]),
        (&json!("assertion_failed"), &json!("succeeded"), &json!(true))
    );
    assert!(!shop.records().concat().contains(S3Server::SECRET));
}

#[test]
fn a_corrupt_night_is_not_promoted_embedded() {
    three_nights(Shop::open(false));
}

#[test]
fn a_corrupt_night_is_not_promoted_on_a_cluster() {
    three_nights(Shop::open(true));
}

#[test]
fn neither_narrow_intervals_nor_a_larger_error_get_promoted() {
    let shop = Shop::open(false);
    shop.deliver("sales", "2026-03-01", &waves(150, 1));
    shop.run("retrain", "2026-03-01", &[]).succeeds();

    // Without noise the model predicts better than ever, and is far too sure.
    let exact = format!("SELECT a, b, sin(3 * a) + a * cos(2 * b) AS y FROM ({})", waves(400, 1));
    shop.deliver("sales", "2026-03-01", &exact);
    shop.run("retrain", "2026-03-01", &[]).fails(3, "intervals are off");

    shop.deliver("sales", "2026-03-01", &waves(100, 1));
    assert_eq!(json_lines(&shop.run("retrain", "2026-03-01", &[]).succeeds())[0]["promoted"], false);
    assert_eq!(shop.versions(), json!([[1, true], [2, false], [3, false]]));
}

/// As cron runs it: in a plain shell with next to no environment.
#[test]
fn the_crontab_line_in_the_manual_trains() {
    let shop = Shop::open(false);
    let yesterday = (chrono::Utc::now() - chrono::Days::new(1)).date_naive();
    // Midnight may come between here and there.
    for (seed, day) in (1..).zip(yesterday.iter_days().take(2)) {
        shop.deliver("sales", &day.to_string(), &waves(150, seed));
    }
    let variables = shop.workspace.environment.iter().map(|(name, value)| format!("{name}={value}\n"));
    shop.workspace.write("environment", variables.collect::<String>());
    let manual = std::fs::read_to_string(project_file("docs/pipelines.md")).unwrap();
    let command = (manual.lines().find_map(|line| line.strip_prefix("15 2 * * * ")).unwrap())
        .replace("\\%", "%")
        .replace("/etc/dgp/environment", shop.workspace.path("environment").to_str().unwrap())
        .replace("/etc/dgp/retrain.sql", &project_file("pipelines/retrain.sql"))
        .replace("/usr/local/bin/dgp", env!("CARGO_BIN_EXE_dgp"));
    let ended = std::process::Command::new("/bin/sh")
        .args(["-c", &command])
        .current_dir(shop.workspace.path(""))
        .env_clear()
        .envs([("PATH", "/usr/bin:/bin"), ("TZ", "UTC")])
        .output()
        .unwrap();
    assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    assert_eq!(shop.versions(), json!([[1, true]]));
}

fn race(shop: Shop) {
    shop.deliver("sales", "2026-03-01", &waves(150, 1));
    let first_entry =
        shop.store.trap(Fault::Hold, |request| request.is_conditional && request.key.contains("/log/"));
    let runs = [(); 2].map(|()| shop.run("retrain", "2026-03-01", &["--force"]));
    let puts = first_entry.wait_for(2);
    assert_eq!(puts[0].key, puts[1].key);
    shop.workspace.dgp("models prune --keep 0").succeeds();
    first_entry.release();
    runs.into_iter().for_each(|run| drop(run.succeeds()));
    for version in [1, 2] {
        assert!(
            number(
                &shop.query(&format!("SELECT * FROM evaluate(sales@{version}, 'ROOT/holdout/')"))[0],
                "rmse"
            ) < 0.2
        );
    }
}

#[test]
fn racing_runs_and_a_prune_lose_no_version_embedded() {
    race(Shop::open(false));
}

#[test]
fn racing_runs_and_a_prune_lose_no_version_on_a_cluster() {
    race(Shop::open(true));
}

/// Kills the run just before each of the driver's writes in turn, which are all the moments that differ.
fn killed_at_every_write(shop: Shop) {
    let job = "CREATE OR REPLACE MODEL $model OPTIONS (target = 'y', max_iterations = 0) AS SELECT * FROM '${root}/holdout/';
               COPY (SELECT * FROM predict($model, '${root}/holdout/')) TO '${root}/${model}.parquet'";
    shop.workspace.write("job.sql", job);
    let run = |model: &str| {
        shop.workspace
            .dgp(&format!("run job.sql --param root={} --param model={model}", shop.store.url("shop")))
    };
    let is_write = |request: &crate::cluster::Request| {
        request.client == "driver" && request.method == "PUT" && !request.key.contains("_scratch")
    };
    let before = shop.store.requests().len();
    run("whole").succeeds();
    let (writes, expected) = (
        shop.store.requests()[before..].iter().filter(|request| is_write(request)).count(),
        shop.query("SELECT * FROM 'ROOT/whole.parquet'"),
    );
    assert!(writes >= 7, "{writes}");
    for moment in 0..writes {
        let (model, seen) = (format!("killed{moment}"), AtomicUsize::new(0));
        let trap = shop.store.trap(Fault::Hold, move |request| {
            is_write(request) && seen.fetch_add(1, Ordering::Relaxed) == moment
        });
        let mut doomed = run(&model);
        trap.wait_for(1);
        doomed.kill();
        trap.release();
        for source in [format!("predict({model}, 'ROOT/holdout/')"), format!("'ROOT/{model}.parquet'")] {
            let sql = format!("SELECT * FROM {source}").replace("ROOT", &shop.store.url("shop"));
            let read = shop.workspace.start(&["sql", "--format", "json", "-c", &sql]).wait();
            match read.code {
                Some(0) => assert_same_predictions(&json_lines(&read.stdout), &expected, 1e-12),
                _ => assert!(read.code == Some(2) && read.stdout.is_empty(), "{read:?}"),
            }
        }
        run(&model).succeeds();
        assert_same_predictions(
            &shop.query(&format!("SELECT * FROM 'ROOT/{model}.parquet'")),
            &expected,
            1e-12,
        );
    }
}

#[test]
fn sigkill_leaves_nothing_half_done_embedded() {
    killed_at_every_write(Shop::open(false));
}

#[test]
fn sigkill_leaves_nothing_half_done_on_a_cluster() {
    killed_at_every_write(Shop::open(true));
}

#[test]
fn parameters_stay_text_and_are_checked_before_anything_runs() {
    let workspace = Workspace::new();
    workspace.write("p.sql", "PARAM n DEFAULT 2; COPY (SELECT $text AS said, ${n} AS n) TO 'out/day=${day}/${n}.jsonl';\nSELECT * FROM model_info($token)");
    workspace.dgp("run p.sql --param day=1").fails(2, "no value for `text`, `token`");
    workspace
        .dgp("run p.sql --param day=../.. --param text=x --param token=x")
        .fails(2, "`day` is part of the path");
    let listed = workspace.rows("run p.sql --param day=1 --param text=x --param token=m --dry-run");
    assert_eq!(
        listed.iter().map(|row| json!([row["line"], row["access"]])).collect::<Value>(),
        json!([[1, "write"], [2, "read"]])
    );
    workspace.write("late.sql", "COPY (SELECT 1) TO 'out/early.csv'; SELECT * FROM predict(m, t, levl => 1)");
    workspace.dgp("run late.sql").fails(2, "did you mean `level`");
    assert!(!workspace.path("out").exists() && !workspace.path("models").exists());

    let hostile = "'); DROP MODEL m; -- ${n} \\";
    let arguments = [
        "run",
        "p.sql",
        "--param",
        "day=it's",
        "--param",
        &format!("text={hostile}"),
        "--param",
        "token=hush-hush",
        "--log-format",
        "json",
    ];
    let log = workspace.start(&arguments).fails(2, "there is no model");
    assert_eq!(
        json_lines(&std::fs::read_to_string(workspace.path("out/day=it's/2.jsonl")).unwrap()),
        [json!({ "said": hostile, "n": "2" })]
    );
    assert_eq!(json_lines(&log).last().unwrap()["level"], "error");
    let record = std::fs::read_to_string(
        workspace.path("models/_runs").join(&files_below(&workspace.path("models/_runs"))[0]),
    )
    .unwrap();
    assert!(record.contains(r#""outcome": "failed""#) && !(record + &log).contains("hush-hush"));
}

#[test]
fn training_is_skipped_only_while_nothing_has_changed() {
    let workspace = Workspace::with_waves(30, 1);
    workspace.write("p.sql", "CREATE OR REPLACE MODEL m OPTIONS (target = 'y', seed = $seed) AS SELECT * FROM 'train.parquet' WHERE a < $limit");
    workspace.write("clock.sql", "CREATE OR REPLACE MODEL m OPTIONS (target = 'y') AS SELECT * FROM 'train.parquet' WHERE now() > '2000-01-01'");
    let current_after = |arguments: &str| {
        workspace.dgp(&format!("run {arguments}")).succeeds();
        workspace.rows("models show m")[0]["version"].clone()
    };
    let first = "p.sql --param seed=1 --param limit=9";
    let runs = [
        first,
        first,
        &format!("{first} --force"),
        "p.sql --param seed=2 --param limit=9",
        "p.sql --param seed=1 --param limit=1",
        first,
        "clock.sql",
        "clock.sql",
    ];
    assert_eq!(runs.map(current_after), [1, 1, 2, 3, 4, 2, 5, 6]);
    workspace.save("train.parquet", &waves(31, 1));
    assert_eq!(current_after(first), 7);
}

#[test]
fn the_robot_arm_trains_and_is_covered_by_its_intervals() {
    let workspace = Workspace::new();
    let rows = json_lines(
        &workspace.start(&["run", &project_file("pipelines/robot_arm.sql"), "--format", "json"]).succeeds(),
    );
    assert!(
        number(&rows[0], "r2") > 0.99 && (0.92..0.98).contains(&number(&rows[0], "coverage")),
        "{}",
        rows[0]
    );
    assert_eq!(rows.len(), 6);
}
