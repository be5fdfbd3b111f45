const POINTERS = ['NODE_EXTRA_CA_CERTS', 'NO_PROXY', 'no_proxy'];
const PROXIES = ['HTTPS_PROXY', 'https_proxy', 'HTTP_PROXY', 'http_proxy'];

/** The variables that a process needs to reach any remote store. A proxy's address with a login is a secret. */
export function networkVariables(env: NodeJS.ProcessEnv): {
  pointers: string[];
  secrets: string[];
} {
  const withLogin = PROXIES.filter((name) => env[name]?.includes('@'));
  return {
    pointers: [...POINTERS, ...PROXIES.filter((name) => !withLogin.includes(name))],
    secrets: withLogin,
  };
}
