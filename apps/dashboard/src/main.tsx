import { QueryClientProvider } from '@tanstack/react-query';
import { StrictMode, type ReactNode } from 'react';
import { createRoot } from 'react-dom/client';
import { Link, RouterProvider, createBrowserRouter } from 'react-router';

import { queryClient } from './api/queries';
import { AccessPage } from './pages/access';
import { AgentsPage } from './pages/agents';
import { AlertsPage } from './pages/alerts/alerts';
import { FleetPage } from './pages/fleet';
import { PoliciesPage } from './pages/policies/policies';
import { PolicyPage } from './pages/policies/policy';
import { WorkflowsPage } from './pages/workflows';
import { PreferencesProvider } from './shell/preferences';
import { SessionGate } from './shell/session';
import { Shell } from './shell/shell';
import { ignoreSecondClicks } from './shell/single-clicks';
import { Empty, Heading } from './ui/states';

import './style.css';

function Lost({ title }: { title: string }): ReactNode {
  return (
    <>
      <Heading title={title} />
      <Empty>
        <Link to="/" reloadDocument>
          Go to the fleet.
        </Link>
      </Empty>
    </>
  );
}

// The pages with charts and graphs load when they are opened, so that the first one is quick.
const pages = [
  { index: true, Component: FleetPage },
  {
    path: 'clusters/:name',
    lazy: async () => ({ Component: (await import('./pages/cluster/cluster')).ClusterPage }),
  },
  {
    path: 'clusters/:name/restore',
    lazy: async () => ({ Component: (await import('./pages/restore/restore')).RestorePage }),
  },
  {
    path: 'clusters/:name/undo',
    lazy: async () => ({ Component: (await import('./pages/restore/undo')).UndoPage }),
  },
  {
    path: 'clusters/:name/revert',
    lazy: async () => ({ Component: (await import('./pages/revert/revert')).RevertPage }),
  },
  { path: 'workflows', Component: WorkflowsPage },
  {
    path: 'workflows/:id',
    lazy: async () => ({ Component: (await import('./pages/workflow/workflow')).WorkflowPage }),
  },
  {
    path: 'reports',
    lazy: async () => ({ Component: (await import('./pages/reports/reports')).ReportsPage }),
  },
  { path: 'policies', Component: PoliciesPage },
  { path: 'policies/:name', Component: PolicyPage },
  { path: 'agents', Component: AgentsPage },
  { path: 'alerts', Component: AlertsPage },
  { path: 'access', Component: AccessPage },
  { path: '*', element: <Lost title="There is no such page" /> },
];

const router = createBrowserRouter([
  {
    Component: Shell,
    hydrateFallbackElement: (
      <p role="status" className="quiet">
        Loading…
      </p>
    ),
    children: [{ errorElement: <Lost title="This page could not be shown" />, children: pages }],
  },
]);

ignoreSecondClicks();
createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <QueryClientProvider client={queryClient}>
      <PreferencesProvider>
        <SessionGate>
          <RouterProvider router={router} />
        </SessionGate>
      </PreferencesProvider>
    </QueryClientProvider>
  </StrictMode>,
);
