# Adds the extension and the command to one of PHP's official images. Usage: docker build --build-arg PHP=8.4-apache .
# The image must be one of Debian's, without thread safety. Any other settings go into a file of your own in conf.d.
ARG PHP=8.4-fpm

FROM rust:1.95-slim AS rust

FROM php:${PHP} AS build
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
WORKDIR /source
COPY . .
RUN phpize && ./configure && make install INSTALL_ROOT=/built \
    && cargo build --release --locked -p handstamp-cli \
    && install -D target/release/handstamp /built/usr/local/bin/handstamp

FROM php:${PHP}
COPY --from=build /built /
RUN install -d -m 1733 /var/lib/php/sessions \
    && printf '%s\n' extension=handstamp session.save_handler=handstamp session.save_path=/var/lib/php/sessions \
        handstamp.guard_handlers=On >"$PHP_INI_DIR/conf.d/handstamp.ini"
VOLUME /var/lib/php/sessions
