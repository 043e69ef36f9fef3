//! Options and tables that make no series.

use super::*;

#[test]
fn each_mistake_is_named_with_its_remedy() {
    let workspace = Workspace::new();
    let line = |row: usize, _: &mut Draws| {
        format!("{},{},1,s{row},{}:00:00,{}", day(row), 202_001 + row, 10 + row, row as f64 - 1.0)
    };
    workspace.write("train.csv", table("t,month,same,name,clock,y", 0..9, line));
    for (options, expected) in [
        ("--time tt", "did you mean `t`"),
        ("--time y", "named twice"),
        ("--time t --series t", "named twice"),
        ("--time same", "cannot be the time: it is constant"),
        ("--time name", "column `name` must hold dates or times"),
        ("--time clock", "add a date to it"),
        ("--time month", "to_date"),
        ("--series name", "needs `time` (--time)"),
        ("--time t --series name", "no series has two different times"),
        ("--time t --method rbcm", "take no `method`"),
        ("--time t --step fortnight", "`step` (--step) must be a length"),
        ("--time t --step hour", "must be a day or more"),
        ("--time t --step 2", "needs a unit"),
        ("--time t --seasons day", "cannot be seen at a step of 1 day"),
        ("--time t --seasons 2,3,4,5", "up to three"),
        ("--time t --horizon 0", "from 1 to 1000"),
        ("--time t --time-zone Mars", "such as Europe/Paris"),
        ("--time t --time-zone Europe/Paris", "has no zone"),
        ("--time t --transform log", "never negative"),
    ] {
        workspace.dgp(&format!("train train.csv --target y --model m {options}")).fails(2, expected);
    }
    assert!(!workspace.path("models/m").exists());

    workspace.learn("--features t --series same");
    workspace.write("test.csv", "t\n2020-02-01\n");
    workspace.dgp("predict test.csv --model m").fails(2, "no column `same` (a key of the model `m`)");
    workspace.dgp("predict train.csv --model m --combine poe").fails(2, "is a series model");
    workspace.dgp("forecast --model m --horizon -1").fails(2, "horizon must be a whole number");
    workspace.train("train.csv", "--features month --max-iterations 0");
    workspace.dgp("predict train.csv --model m --components").fails(2, "trained without `time`");
}
