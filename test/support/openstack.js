// Keystone, Neutron and MariaDB from Debian's packages, on loopback. Neutron has no agents, and so binds no port.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { inRoot } from '../../dist/lab/guest/debian.js';
import { run } from '../../dist/system/programs.js';
import { openstackRoot } from '../../scripts/roots.js';
import { scratch } from './cli.js';
import { freePorts, startServer } from './servers.js';
import { until } from './until.js';

export const TOKEN_SECONDS = 10;
const PASSWORD = 'only-for-this-test';
const PATIENCE_MS = 300_000;
const DATABASE = 'mysql+pymysql://root@localhost/%s?unix_socket=/mnt/db.sock';

/** A project's script without its package, which would start the service. */
const python = (module, name) => ['python3', '-c', `import sys, ${module} as m; sys.exit(m.${name}())`];
const SERVE_KEYSTONE = `import sys, wsgiref.simple_server as s, keystone.server.wsgi as k
port = int(sys.argv.pop())
s.make_server('127.0.0.1', port, k.initialize_public_application()).serve_forever()`;

const keystoneSettings = `[DEFAULT]
use_stderr = true
[database]
connection = sqlite:////mnt/keystone.db
[token]
expiration = ${TOKEN_SECONDS}
[identity]
password_hash_rounds = 4
${['fernet_tokens', 'fernet_receipts', 'credential'].map((part) => `[${part}]\nkey_repository = /mnt/keys`).join('\n')}
`;

const neutronSettings = (port, keystone) => `[DEFAULT]
bind_host = 127.0.0.1
bind_port = ${port}
core_plugin = ml2
service_plugins = qos
transport_url = fake:/
api_paste_config = /mnt/api-paste.ini
api_workers = 0
rpc_workers = 0
state_path = /mnt
pagination_max_limit = 2
notify_nova_on_port_status_changes = false
notify_nova_on_port_data_changes = false
[database]
connection = ${DATABASE.replace('%s', 'neutron')}
[oslo_concurrency]
lock_path = /mnt
[keystone_authtoken]
www_authenticate_uri = ${keystone}
auth_url = ${keystone}
auth_type = password
interface = public
username = admin
password = ${PASSWORD}
project_name = admin
user_domain_id = default
project_domain_id = default
[ml2]
type_drivers = vlan
tenant_network_types = vlan
mechanism_drivers = openvswitch
extension_drivers = qos
[ml2_type_vlan]
network_vlan_ranges = fabric:1:100
`;

export async function startOpenStack(t) {
  const root = await openstackRoot();
  const folder = scratch(t)('openstack');
  const inside = (...command) => inRoot(root, folder, 'OS_KEYSTONE_CONFIG_DIR=/mnt', 'HOME=/mnt', ...command);
  const [keystonePort, neutronPort] = await freePorts(2);
  const [keystone, neutron] = [`http://127.0.0.1:${keystonePort}/v3`, `http://127.0.0.1:${neutronPort}`];
  async function serve(url, ...command) {
    const server = startServer(t, ...inside(...command));
    t.teardown(() => t.passed || t.log(server.log().slice(-4000)));
    await until(`${url} answers`, () => fetch(url).catch(() => false), PATIENCE_MS);
    return server;
  }

  mkdirSync(`${folder}/keys`, { recursive: true, mode: 0o700 });
  writeFileSync(`${folder}/keystone.conf`, keystoneSettings);
  writeFileSync(`${folder}/neutron.conf`, neutronSettings(neutronPort, keystone));
  writeFileSync(`${folder}/api-paste.ini`, readFileSync(`${root}/etc/neutron/api-paste.ini`));

  async function startKeystone() {
    const manage = (...words) =>
      run(...inside(...python('keystone.cmd.manage', 'main'), '--config-file=/mnt/keystone.conf', ...words));
    await manage('db_sync');
    await manage('fernet_setup', '--keystone-user=root', '--keystone-group=root');
    await manage(
      'bootstrap',
      `--bootstrap-password=${PASSWORD}`,
      `--bootstrap-public-url=${keystone}`,
      '--bootstrap-region-id=one',
    );
    await serve(keystone, 'python3', '-c', SERVE_KEYSTONE, String(keystonePort));
  }
  async function startDatabase() {
    const flags = ['--no-defaults', '--user=root', '--datadir=/mnt/db', '--innodb-flush-method=nosync'];
    await run(...inside('mariadb-install-db', ...flags));
    startServer(
      t,
      ...inside('mariadbd', ...flags, '--skip-networking', '--socket=/mnt/db.sock', '--pid-file=/mnt/db.pid'),
    );
    const create = () => run(...inside('mariadb', '--no-defaults', '-S/mnt/db.sock', '-e', 'create database neutron'));
    await until(
      'MariaDB answers',
      () =>
        create().then(
          () => true,
          () => false,
        ),
      PATIENCE_MS,
    );
    await run(
      ...inside(...python('neutron.db.migration.cli', 'main'), '--config-file=/mnt/neutron.conf', 'upgrade', 'heads'),
    );
  }
  await Promise.all([startKeystone(), startDatabase()]);

  const domain = { id: 'default' };
  const password = { user: { name: 'admin', password: PASSWORD, domain } };
  const auth = { identity: { methods: ['password'], password }, scope: { project: { name: 'admin', domain } } };
  async function send(method, url, body, token = '') {
    const headers = { 'content-type': 'application/json', 'x-auth-token': token };
    const response = await fetch(url, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${url}: ${text}`);
    return { token: response.headers.get('x-subject-token'), value: text && Object.values(JSON.parse(text))[0] };
  }
  const signIn = () => send('POST', `${keystone}/auth/tokens`, { auth });
  const asAdmin = (base) => async (method, path, body) =>
    (await send(method, `${base}/${path}`, body, (await signIn()).token)).value;
  const [identity, network] = [asAdmin(keystone), asAdmin(`${neutron}/v2.0`)];

  const service = await identity('POST', 'services', { service: { type: 'network' } });
  await identity('POST', 'endpoints', {
    endpoint: { service_id: service.id, interface: 'public', region_id: 'one', url: neutron },
  });
  const startNeutron = () =>
    serve(neutron, ...python('neutron.cmd.eventlet.server', 'main'), '--config-file=/mnt/neutron.conf');
  return {
    keystone,
    identity,
    network,
    userId: (await signIn()).value.user.id,
    server: await startNeutron(),
    startNeutron,
  };
}
