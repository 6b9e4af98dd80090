<?php

declare(strict_types=1);

namespace HandstampTests;

use SessionHandlerInterface;

/** An app's own save handler. It keeps a file for each session, takes no lock, and notes each ID that it reads. */
class OwnHandler implements SessionHandlerInterface
{
    /** The test's folder, or else the server's own. */
    public static function folder(): string
    {
        return getenv('APP_DATA') ?: dirname((string) php_ini_loaded_file());
    }

    /** As a database does, it ignores case. */
    public static function file(string $id): string
    {
        return self::folder() . '/own_' . rawurlencode(strtolower($id));
    }

    public function open(string $path, string $name): bool
    {
        return true;
    }

    public function close(): bool
    {
        return true;
    }

    public function read(string $id): string
    {
        file_put_contents(self::folder() . '/reads', "$id\n", FILE_APPEND);
        touch(self::file($id));
        return (string) @file_get_contents(self::file($id));
    }

    public function write(string $id, string $data): bool
    {
        $draft = self::folder() . '/draft_' . getmypid();
        return file_put_contents($draft, $data) !== false && rename($draft, self::file($id));
    }

    public function destroy(string $id): bool
    {
        return !is_file(self::file($id)) || unlink(self::file($id));
    }

    public function gc(int $lifetime): int
    {
        return 0;
    }
}
