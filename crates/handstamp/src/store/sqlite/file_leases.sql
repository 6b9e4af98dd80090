-- A process that does not know file leases, such as the first release, runs this when it asks for a lease.
-- It has all processes use rows for a day, and is refused for as long as a file lease may be in force.
CREATE TRIGGER IF NOT EXISTS leases_heed_file_leases BEFORE INSERT ON leases WHEN length(NEW.key) = 32 BEGIN
    INSERT INTO leases VALUES (x'02', 0, NEW.until + 86400000) ON CONFLICT DO UPDATE SET until = excluded.until;
    SELECT RAISE(IGNORE) FROM leases WHERE key = x'01' AND until > (julianday('now') - 2440587.5) * 86400000;
END;
