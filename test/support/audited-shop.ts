/** Each note holds this, and so it stands for the user's data. */
export const MARKER = 'row-marker-7f3a';

/** A shop of 1,200 orders, whose trigger writes a row to audit_log for each one that is updated. */
export const AUDITED_SHOP = [
  `CREATE TABLE orders (id int PRIMARY KEY, note text NOT NULL, cents int NOT NULL)`,
  `INSERT INTO orders SELECT n, '${MARKER} ' || n, n FROM generate_series(1, 1200) AS n`,
  `CREATE TABLE audit_log (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, old_note text)`,
  `CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql
     AS 'BEGIN INSERT INTO audit_log (old_note) VALUES (OLD.note); RETURN NULL; END'`,
  `CREATE TRIGGER audit AFTER UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION audit()`,
];

/** The UPDATE without its WHERE. It gives the id of its transaction. */
export const ACCIDENT = `WITH hit AS (UPDATE orders SET note = '${MARKER} oops') SELECT txid_current()`;

/** Counts the orders whose note is not the first one. */
export const WRONG_NOTES = `SELECT count(*) FROM orders WHERE note <> '${MARKER} ' || id`;
