<?php

/** The probe app in PHP. probe/README.md lists its routes. */

declare(strict_types=1);

namespace Probe;

function param(string $name): string
{
    return is_string($_GET[$name] ?? null) ? $_GET[$name] : '';
}

function hold(): void
{
    $milliseconds = (int) param('hold');
    if ($milliseconds > 0) {
        file_put_contents('php://stderr', "holding\n");
        usleep(1000 * $milliseconds);
    }
}

/** PHP's default serializer cannot keep a key that is a number or holds a bar. */
function slot(): string
{
    return 'k' . rawurlencode(param('k'));
}

function answer(string $route): ?string
{
    $writes = in_array($route, ['GET /start', 'POST /set', 'POST /incr', 'POST /login'], true);
    if ($route !== 'GET /bare') {
        session_start(['read_and_close' => !$writes]);
    }
    switch ($route) {
        case 'GET /bare':
            return 'ok';
        case 'GET /start':
        case 'GET /get':
            hold();
            return $_SESSION[slot()] ?? '-';
        case 'POST /set':
            hold();
            $_SESSION[slot()] = param('v');
            return 'ok';
        case 'POST /incr':
            $count = (int) ($_SESSION[slot()] ?? 0);
            hold();
            return $_SESSION[slot()] = (string) ($count + 1);
        case 'POST /login':
            handstamp_login(param('user'), param('remember') === '1');
            return 'ok';
        case 'GET /me':
            return handstamp_user() ?? '-';
        case 'POST /renew':
            handstamp_renew();
            return 'ok';
        case 'POST /logout':
            handstamp_logout();
            return 'ok';
        case 'GET /sessions':
            return (string) count(handstamp_sessions());
        case 'POST /logout-others':
            handstamp_revoke_others();
            return 'ok';
        case 'GET /page':
            $file = getenv('PAGES') . '/' . basename(param('name'));
            if (!getenv('PAGES') || !is_file($file)) {
                return null;
            }
            header('Content-Type: text/html');
            return (string) file_get_contents($file);
        case 'POST /echo':
            $body = fopen('php://input', 'rb');
            $length = 0;
            while ($body !== false && !feof($body)) {
                $length += strlen((string) fread($body, 65536));
            }
            return (string) $length;
        default:
            return null;
    }
}

header('Content-Type: text/plain');
$method = $_SERVER['REQUEST_METHOD'] === 'HEAD' ? 'GET' : $_SERVER['REQUEST_METHOD'];
$reply = answer($method . ' ' . explode('?', $_SERVER['REQUEST_URI'])[0]);
http_response_code($reply === null ? 404 : 200);
echo $reply ?? 'not found';
