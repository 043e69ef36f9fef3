//! Every kind of fault at every stage of every kind of work, in a seeded order. Each must leave the result as
//! one undisturbed process gives it.
//!
//! `DGP_SWEEP_ROUNDS` and `DGP_SWEEP_SEED` choose the rounds; scripts/fault-sweep runs them all.

use std::collections::HashSet;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::{Cluster, Process};
use crate::support::{Workspace, waves};

const BRIEF_ROUNDS: u64 = 21;
/// Most of a round is spent waiting until an executor is missed.
const ROUNDS_AT_ONCE: usize = 4;
/// Longer than the scheduler waits for a heartbeat.
const LONG_OUTAGE: Duration = Duration::from_secs(13);

const LOCAL: &str = "target = 'y', kernel = 'se', expert_rows = 128, max_iterations = 1";
const RBCM: &str = "target = 'y', method = 'rbcm', experts = 16, tree = '4,4', max_iterations = 1";
const NUMBERED: &str = "SELECT id, n, left(md5(repeat(CAST(id AS TEXT), 60)), 1) AS digit FROM (
    SELECT id, row_number() OVER (PARTITION BY id % 97 ORDER BY id) AS n FROM (SELECT DISTINCT id FROM 'DATA/ids/'))";

#[derive(Clone, Copy, Debug)]
enum Work {
    Query,
    Copy,
    TrainLocal,
    TrainRbcm,
    ScoreLocal,
    ScoreRbcm,
    ScoreFolder,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Stop,
    Freeze,
    Disconnect,
    LoseReplies,
    RestartScheduler,
}

#[derive(Clone, Copy, Debug)]
struct Round {
    work: Work,
    /// How many stages, of all the work's jobs, have begun when the fault strikes.
    stage: usize,
    fault: Fault,
    victim: usize,
    delay: Duration,
    /// How long a freeze or a disconnection lasts.
    outage: Duration,
}

impl Work {
    const ALL: [Self; 7] = [
        Self::Query,
        Self::Copy,
        Self::TrainLocal,
        Self::TrainRbcm,
        Self::ScoreLocal,
        Self::ScoreRbcm,
        Self::ScoreFolder,
    ];

    /// What the cluster runs, and what one process then runs to show what that stored.
    fn statements(self) -> (String, &'static str) {
        let train = |options| {
            let check = "SELECT * FROM predict(m, 'DATA/test.parquet'); SELECT * EXCEPT (seconds) FROM training_info(m)";
            (format!("CREATE MODEL m OPTIONS ({options}) AS SELECT * FROM 'DATA/train/'"), check)
        };
        let score = |model| {
            (format!("SELECT * FROM predict('DATA/models/{model}', 'DATA/test.parquet')"), "SELECT 1")
        };
        match self {
            Self::Query => (
                format!("SELECT digit, count(*), sum(n) FROM ({NUMBERED}) GROUP BY digit ORDER BY digit"),
                "SELECT 1",
            ),
            Self::Copy => (
                format!("COPY ({NUMBERED}) TO 'out.parquet'"),
                "SELECT digit, count(*), sum(n * id) FROM 'out.parquet' GROUP BY digit ORDER BY digit",
            ),
            Self::TrainLocal => train(LOCAL),
            Self::TrainRbcm => train(RBCM),
            Self::ScoreLocal => score("local"),
            Self::ScoreRbcm => score("rbcm"),
            Self::ScoreFolder => (
                "COPY (SELECT * FROM predict('DATA/models/local', 'DATA/train/')) TO 'out/'".into(),
                "SELECT * FROM 'out/' ORDER BY y",
            ),
        }
    }

    /// The output, or the log of a failure. `meanwhile` gets the running command.
    fn run(
        self,
        data: &Workspace,
        scheduler: Option<String>,
        meanwhile: impl FnOnce(&mut Process),
    ) -> Result<String, String> {
        let (home, (work, check)) = (Workspace::new(), self.statements());
        let start = |sql: &str, flags: &[&str]| {
            let sql = sql.replace("DATA/", data.path("").to_str().unwrap());
            home.start(&[&["sql", "--format", "json", "-c", &sql], flags].concat())
        };
        let flags = scheduler.as_ref().map(|url| vec!["--scheduler", url]);
        let mut command = start(&work, &flags.unwrap_or_default());
        meanwhile(&mut command);
        let ended = command.wait();
        if ended.code != Some(0) || ended.stderr.contains("not on the cluster") {
            return Err(ended.stderr);
        }
        Ok(ended.stdout + &start(check, &[]).succeeds())
    }
}

impl Round {
    fn strike(&self, cluster: &mut Cluster) {
        sleep(self.delay);
        let (victim, links) = (&mut cluster.executors[self.victim], &cluster.links[self.victim]);
        match self.fault {
            Fault::Kill => victim.kill(),
            Fault::Stop => victim.signal(libc::SIGTERM),
            Fault::Freeze => {
                victim.signal(libc::SIGSTOP);
                sleep(self.outage);
                victim.signal(libc::SIGCONT);
            }
            Fault::Disconnect => {
                links.iter().for_each(|link| link.cut());
                sleep(self.outage);
                links.iter().for_each(|link| link.mend());
            }
            Fault::LoseReplies => {
                // The other executor stands still, so that the stage is not over when a report comes again.
                links.iter().for_each(|link| link.lose_replies());
                cluster.executors[1 - self.victim].signal(libc::SIGSTOP);
                sleep(Duration::from_secs(1));
                links.iter().for_each(|link| link.mend());
                sleep(Duration::from_secs(1));
                cluster.executors[1 - self.victim].signal(libc::SIGCONT);
            }
            Fault::RestartScheduler => cluster.restart_scheduler(),
        }
    }
}

/// Waits until `most` stages have begun or the command has ended, and says how many began.
fn watch_stages(cluster: &Cluster, command: &mut Process, most: usize) -> usize {
    let mut seen = HashSet::new();
    while seen.len() < most && command.is_running() {
        seen.extend(cluster.stages());
        sleep(Duration::from_millis(2));
    }
    seen.len()
}

fn data() -> Workspace {
    let data = Workspace::new();
    let mut sql = format!("COPY ({}) TO 'test.parquet';", waves(1500, 9));
    for file in 0..4 {
        sql += &format!(
            "COPY (SELECT value AS id FROM generate_series({file}, 39999, 4)) TO 'ids/{file}.parquet';
             COPY ({}) TO 'train/{file}.parquet';",
            waves(400, file)
        );
    }
    for (name, options) in [("local", LOCAL), ("rbcm", RBCM)] {
        sql += &format!("CREATE MODEL {name} OPTIONS ({options}) AS SELECT * FROM 'train/';");
    }
    data.sql(&sql);
    data
}

/// Every round there is. The kinds of work take turns, so that the first few have some of each.
fn schedule(data: &Workspace, random: &mut StdRng) -> Vec<Round> {
    use Fault::*;
    let (cluster, mut rounds) = (Cluster::start(2), Vec::new());
    for work in Work::ALL {
        let (mut stages, mut own) = (0, Vec::new());
        let count = |command: &mut Process| stages = watch_stages(&cluster, command, usize::MAX);
        work.run(data, Some(cluster.url().to_owned()), count).unwrap();
        super::wait_until("the executors delete the job's files", || cluster.stages().is_empty());
        assert!(stages >= 3, "{work:?} has only {stages} stages");
        for stage in 1..=stages {
            own.extend([Kill, Stop, Freeze, Disconnect, LoseReplies, RestartScheduler].map(|fault| Round {
                work,
                stage,
                fault,
                victim: random.random_range(0..2),
                delay: Duration::from_millis(random.random_range(0..20)),
                outage: if random.random() {
                    LONG_OUTAGE
                } else {
                    Duration::from_millis(random.random_range(0..2000))
                },
            }));
        }
        own.shuffle(random);
        rounds.extend(own.into_iter().enumerate());
    }
    rounds.sort_by_key(|(turn, _)| *turn);
    rounds.into_iter().map(|(_, round)| round).collect()
}

#[test]
fn no_fault_at_any_stage_changes_a_result() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse::<u64>().expect(name));
    let (data, seed) = (data(), setting("DGP_SWEEP_SEED", 1));
    let expected = Work::ALL.map(|work| work.run(&data, None, |_| {}).unwrap());
    let mut rounds = schedule(&data, &mut StdRng::seed_from_u64(seed));
    rounds.truncate(setting("DGP_SWEEP_ROUNDS", BRIEF_ROUNDS) as usize);

    let (queue, verdicts) = (Mutex::new(rounds.iter()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    let play = || {
        while let Some(round) = next() {
            let (mut cluster, mut struck) = (Cluster::behind_links(2), false);
            let output = round.work.run(&data, Some(cluster.url().to_owned()), |command| {
                struck = watch_stages(&cluster, command, round.stage) >= round.stage;
                round.strike(&mut cluster);
            });
            let verdict = match &output {
                Ok(output) if *output != expected[round.work as usize] => "wrong",
                Ok(_) if struck => "right",
                Ok(_) => "over before the fault",
                Err(_) => "failed",
            };
            println!("{verdict}: {round:?} {}", output.err().unwrap_or_default());
            verdicts.lock().unwrap().push(verdict);
        }
    };
    std::thread::scope(|scope| (0..ROUNDS_AT_ONCE).for_each(|_| drop(scope.spawn(play))));

    let verdicts = verdicts.into_inner().unwrap();
    let [right, wrong, failed] =
        ["right", "wrong", "failed"].map(|kind| verdicts.iter().filter(|verdict| **verdict == kind).count());
    println!(
        "seed {seed}, {} rounds: {right} struck and right, {wrong} wrong, {failed} failed",
        rounds.len()
    );
    assert_eq!((wrong, failed), (0, 0));
    assert!(2 * right > rounds.len(), "most faults came too late to test anything");
}
