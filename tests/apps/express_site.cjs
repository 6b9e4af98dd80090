// An Express app that keeps its session's ID at a login and a logout, with a WebSocket. Its argument is a port.
const express = require('express');
const session = require('express-session');
const { WebSocketServer } = require('ws');

const sessions = session({ secret: 'only for tests', resave: false, saveUninitialized: true });
const app = express().use(sessions, express.urlencoded());

app.post('/login', (request, reply) => {
  if (request.body.password === 'pw') request.session.user = request.body.name;
  reply.send('done');
});
app.post('/logout', (request, reply) => {
  delete request.session.user;
  reply.send('done');
});
app.get('/me', (request, reply) => reply.send(request.session.user ? `<b>${request.session.user}</b>` : 'nobody'));

const server = app.listen(Number(process.argv[2]), '127.0.0.1');
new WebSocketServer({ server }).on('connection', (socket, request) => {
  socket.on('message', (text) => sessions(request, {}, () => socket.send(`${request.session.user ?? 'nobody'}: ${text}`)));
});
