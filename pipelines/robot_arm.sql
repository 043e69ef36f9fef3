-- Simulates a three-joint robot arm, learns where its tip goes, and predicts with intervals.
--
--   dgp run pipelines/robot_arm.sql [--param rows=100000]

PARAM rows DEFAULT 6000;

-- A seeded hash serves as the random number generator, so every run makes the same table.
CREATE VIEW draws AS
SELECT value AS id,
       gp_hash(gp_point(value), 0, 1) / 9.223372e18 AS u1,
       gp_hash(gp_point(value), 0, 2) / 9.223372e18 AS u2,
       gp_hash(gp_point(value), 0, 3) / 9.223372e18 AS u3,
       gp_hash(gp_point(value), 0, 4) / 9.223372e18 AS u4,
       gp_hash(gp_point(value), 0, 5) / 9.223372e18 AS u5
FROM generate_series(1, CAST($rows AS BIGINT));

CREATE VIEW poses AS
SELECT id,
       round(pi() * u1, 3) AS shoulder,
       round(pi() * (2 * u2 - 1), 3) AS elbow,
       round(pi() * (2 * u3 - 1), 3) AS wrist,
       sqrt(-2 * ln(u4)) * cos(2 * pi() * u5) AS wobble
FROM draws;

-- The tip's height in centimetres. Its sensor is noisier when the elbow is folded.
CREATE VIEW arm AS
SELECT id, shoulder, elbow, wrist,
       round(40 * sin(shoulder) + 30 * sin(shoulder + elbow) + 15 * sin(shoulder + elbow + wrist)
             + (0.3 + 0.3 * abs(elbow)) * wobble, 2) AS height
FROM poses;

CREATE OR REPLACE MODEL arm OPTIONS (target = 'height', exclude = 'id')
AS SELECT * FROM arm WHERE id % 6 <> 0;

SELECT * FROM evaluate(arm, (SELECT * FROM arm WHERE id % 6 = 0));

SELECT shoulder, elbow, wrist, height,
       round(predicted_height, 2) AS predicted,
       round(predicted_height_lower, 2) AS lower,
       round(predicted_height_upper, 2) AS upper
FROM predict(arm, (SELECT * FROM arm WHERE id % 6 = 0))
LIMIT 5;
