<?php

// A Laravel app with the framework's own middleware for cookies, sessions and CSRF. HOME names a folder for its files.

declare(strict_types=1);

use Illuminate\Foundation\Application;
use Illuminate\Http\Request;

require 'Illuminate/autoload.php';

$home = getenv('HOME');
$app = new Application($home);
$app->singleton(Illuminate\Contracts\Debug\ExceptionHandler::class, Illuminate\Foundation\Exceptions\Handler::class);
$app->instance('env', 'production');
$app->instance('config', new Illuminate\Config\Repository([
    'app' => ['key' => 'only for tests, 32 bytes long...', 'cipher' => 'AES-256-CBC'],
    'logging' => ['default' => 'log', 'channels' => ['log' => ['driver' => 'errorlog']]],
    'view' => ['paths' => [], 'compiled' => $home],
    'session' => [
        'driver' => 'file', 'files' => $home, 'lifetime' => 120, 'expire_on_close' => false, 'encrypt' => false,
        'lottery' => [0, 1], 'cookie' => 'laravel_session', 'path' => '/', 'domain' => null, 'http_only' => true,
        'secure' => null, 'same_site' => 'lax',
    ],
]));
Illuminate\Support\Facades\Facade::setFacadeApplication($app);
foreach (['Cookie', 'Encryption', 'Filesystem', 'Session', 'View'] as $part) {
    $app->register("Illuminate\\$part\\{$part}ServiceProvider");
}
$app->boot();

$web = [
    Illuminate\Cookie\Middleware\EncryptCookies::class,
    Illuminate\Session\Middleware\StartSession::class,
    Illuminate\Foundation\Http\Middleware\VerifyCsrfToken::class,
];
$app['router']->middleware($web)->group(function ($routes): void {
    $routes->get('/me', function (Request $request): string {
        $user = $request->session()->get('user');
        return ($user ? "<b>$user</b>" : 'nobody') . ' token="' . $request->session()->token() . '"';
    });
    $routes->post('/login', function (Request $request): string {
        if ($request->input('password') === 'pw') {
            $request->session()->regenerate();
            $request->session()->put('user', $request->input('name'));
        }
        return 'done';
    });
    $routes->post('/logout', function (Request $request): string {
        $request->session()->invalidate();
        $request->session()->regenerateToken();
        return 'done';
    });
});
$request = $app->instance('request', Request::capture());
$app['router']->dispatch($request)->send();
