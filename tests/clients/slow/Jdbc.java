import java.sql.*;
import java.util.*;

/** What a BI tool asks of pgJDBC. */
public class Jdbc {
    static List<String> column(ResultSet rows, String name) throws SQLException {
        List<String> values = new ArrayList<>();
        while (rows.next()) values.add(rows.getString(name));
        return values;
    }

    static void check(boolean holds, String what) {
        if (!holds) throw new AssertionError(what);
    }

    public static void main(String[] arguments) throws SQLException {
        String url = "jdbc:postgresql://127.0.0.1:" + System.getenv("PGPORT") + "/dgp?user=dgp";
        try (Connection db = DriverManager.getConnection(url)) {
            db.createStatement().execute("CREATE TABLE points (n INT, x FLOAT)");
            DatabaseMetaData about = db.getMetaData();
            check(column(about.getTables(null, "public", "%", null), "TABLE_NAME").contains("points"), "tables");
            check(column(about.getColumns(null, "public", "points", "%"), "TYPE_NAME").equals(List.of("int4", "float8")), "columns");
            check(column(about.getTypeInfo(), "TYPE_NAME").contains("float8"), "types");
            check(!about.getImportedKeys(null, "public", "points").next(), "imported keys");
            check(!about.getPrimaryKeys(null, "public", "points").next(), "primary keys");
            PreparedStatement scoring = db.prepareStatement("SELECT * FROM predict(prices, 'sales.csv', level => ?) LIMIT ?");
            scoring.setDouble(1, 0.9);
            // From the fifth use on, the driver prepares the statement on the server.
            for (int rows = 1; rows < 8; rows++) {
                scoring.setInt(2, rows);
                check(column(scoring.executeQuery(), "predicted_price").size() == rows, "predictions");
            }
        }
    }
}
