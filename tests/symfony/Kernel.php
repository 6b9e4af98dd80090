<?php

declare(strict_types=1);

namespace HandstampTests;

use Symfony\Bundle\FrameworkBundle\FrameworkBundle;
use Symfony\Bundle\FrameworkBundle\Kernel\MicroKernelTrait;
use Symfony\Bundle\SecurityBundle\SecurityBundle;
use Symfony\Bundle\TwigBundle\TwigBundle;
use Symfony\Component\DependencyInjection\Loader\Configurator\ContainerConfigurator;
use Symfony\Component\Form\Extension\Core\Type\FormType;
use Symfony\Component\Form\FormFactoryInterface;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpFoundation\Response;
use Symfony\Component\HttpFoundation\Session\Storage\Handler\PdoSessionHandler;
use Symfony\Component\HttpKernel\Kernel as BaseKernel;
use Symfony\Component\Routing\Loader\Configurator\RoutingConfigurator;
use Symfony\Component\Security\Core\User\InMemoryUser;
use Twig\Environment;

final class Kernel extends BaseKernel
{
    use MicroKernelTrait;

    private const LOGIN = '<form method="post"><input name="_username"><input name="_password">
        <input type="hidden" name="_csrf_token" value="{{ csrf_token("authenticate") }}">
        <button>Log in</button></form>';
    private const NOTES = '<p>Notes of {{ app.user.userIdentifier }}: {{ app.session.get("notes") }}.</p>
        {{ form_start(form) }}{{ form_errors(form) }}{{ form_widget(form) }}<button>Save</button>{{ form_end(form) }}';

    public function registerBundles(): iterable
    {
        return [new FrameworkBundle(), new SecurityBundle(), new TwigBundle()];
    }

    public function getProjectDir(): string
    {
        return __DIR__;
    }

    /** The server's own folder, which goes when it stops. */
    public function getCacheDir(): string
    {
        return dirname((string) php_ini_loaded_file()) . '/symfony';
    }

    public function getLogDir(): string
    {
        return $this->getCacheDir();
    }

    protected function configureContainer(ContainerConfigurator $container): void
    {
        $container->extension('framework', [
            'secret' => 'only for tests',
            'form' => true,
            'csrf_protection' => true,
            'session' => [
                // Symfony's recipe for a new app has null here, for PHP's own save handler.
                'handler_id' => getenv('SESSION_HANDLER') ?: null,
                'storage_factory_id' => 'session.storage.factory.native',
            ],
        ]);
        if (getenv('SESSION_HANDLER') === 'database_sessions') {
            $database = 'sqlite:' . $this->getCacheDir() . '/sessions.db';
            (new PdoSessionHandler($database))->createTable();
            $container->services()->set('database_sessions', PdoSessionHandler::class)->args([$database]);
        }
        $container->extension('security', [
            'enable_authenticator_manager' => true,
            'password_hashers' => [InMemoryUser::class => 'plaintext'],
            'providers' => ['users' => ['memory' => ['users' => ['ann' => ['password' => 'pw', 'roles' => 'ROLE_A']]]]],
            'firewalls' => ['main' => [
                'form_login' => ['login_path' => '/login', 'check_path' => '/login', 'enable_csrf' => true],
                'logout' => ['path' => '/logout', 'target' => '/login'],
            ]],
            'access_control' => [['path' => '^/notes', 'roles' => 'ROLE_A']],
        ]);
    }

    protected function configureRoutes(RoutingConfigurator $routes): void
    {
        $routes->add('login', '/login')->controller('kernel::login');
        $routes->add('logout', '/logout');
        $routes->add('notes', '/notes/{name}')->defaults(['name' => ''])->controller('kernel::notes');
    }

    public function login(Environment $twig): Response
    {
        return new Response($twig->createTemplate(self::LOGIN)->render());
    }

    public function notes(string $name, Request $request, FormFactoryInterface $forms, Environment $twig): Response
    {
        $form = $forms->createNamed($name, FormType::class)->add('note')->handleRequest($request);
        if ($form->isSubmitted() && $form->isValid()) {
            $session = $request->getSession();
            $session->set('notes', $session->get('notes') . $form->get('note')->getData());
        }
        return new Response($twig->createTemplate(self::NOTES)->render(['form' => $form->createView()]));
    }
}
