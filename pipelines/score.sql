-- Scores one day's rows into a Hive partition. Running it again replaces that day, and no other.
--
--   dgp run pipelines/score.sql --param root=s3://bucket/shop --param day=2026-03-01

PARAM root;
PARAM day;
PARAM model DEFAULT 'sales';

CREATE VIEW orders AS SELECT * FROM '${root}/orders/day=${day}/';

ASSERT (SELECT outside FROM drift($model, orders)) < 0.2
AS 'over a fifth of the rows of ${day} are unlike anything the model has seen';

COPY (SELECT *, $day AS day FROM predict($model, orders)) TO '${root}/predictions/' PARTITIONED BY (day);
