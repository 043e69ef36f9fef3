-- Reports one day's rows whose target lies outside the model's interval, the most surprising first.
--
--   dgp run pipelines/anomalies.sql --param root=s3://bucket/shop --param day=2026-03-01

PARAM root;
PARAM day;
PARAM model DEFAULT 'sales';
PARAM level DEFAULT 0.999;

COPY (
  SELECT * FROM anomalies($model, '${root}/sales/day=${day}/', level => $level)
  WHERE is_anomaly
  ORDER BY abs(z_score) DESC
) TO '${root}/reports/anomalies-${day}.csv';
