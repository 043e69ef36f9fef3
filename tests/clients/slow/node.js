// node-postgres sends every value as text, without a type.
const assert = require("node:assert/strict");
const { Client } = require("pg");

async function main() {
  const db = new Client();
  await db.connect();
  const numbers = "FROM generate_series(1, 199)";
  for (const [text, values, expected] of [
    [`SELECT max(CASE WHEN value > 1 THEN value ELSE $1 END) ${numbers}`, [0], 199],
    [`SELECT sum(value * $1) ${numbers} WHERE value = ANY($2)`, [0.5, [2, 30]], 16],
    ["SELECT count(*) FROM (FROM predict($1, $2, level => $3) LIMIT $4)", ["prices", "sales.csv", 0.9, 7], 7],
    ["SELECT 20240131::float", [], 20240131],
  ]) {
    assert.equal(Number((await db.query({ text, values, rowMode: "array" })).rows[0][0]), expected, text);
  }
  await db.end();
}

main();
