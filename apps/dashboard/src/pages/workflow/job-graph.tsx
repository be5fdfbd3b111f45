import {
  Handle,
  MarkerType,
  Position,
  ReactFlow,
  type Edge,
  type Node,
  type NodeProps,
} from '@xyflow/react';
import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { formatSize, formatSpan, secondsBetween } from '../../format';
import { useWidth } from '../../ui/use-width';
import { Status } from '../../ui/values';

import '@xyflow/react/dist/base.css';

type Step = Schemas['StepDto'];
type StepNode = Node<{ step: Step; downwards: boolean }>;

const HEIGHT = 76;
const GAP = 28;
const NARROWEST = 170;
const WIDEST = 270;

/** Of a validation's many checks, the rest are drawn only if they run or have failed. */
const MAX_SIBLINGS = 8;

function StepBox({ data: { step, downwards } }: NodeProps<StepNode>): ReactNode {
  const { name, state, attempts, progress, activity, startedAt, finishedAt } = step;
  return (
    <div className={`step ${state}`} role="group" aria-label={`Step ${name}`}>
      <Handle
        type="target"
        position={downwards ? Position.Top : Position.Left}
        isConnectable={false}
      />
      <strong title={name}>{name}</strong>
      <span>
        <Status of={state} />{' '}
        <span className="quiet">
          {[
            startedAt && finishedAt && formatSpan(secondsBetween(startedAt, finishedAt)),
            attempts > 1 && `attempt ${attempts}`,
          ]
            .filter(Boolean)
            .join(', ')}
        </span>
      </span>
      {state === 'running' && activity && (
        <span className="progress">
          <progress max={100} value={progress} aria-label={`Progress of ${name}`} />
          <span className="quiet small">
            {activity.phase} {formatSize(activity.doneBytes)}
          </span>
        </span>
      )}
      <Handle
        type="source"
        position={downwards ? Position.Bottom : Position.Right}
        isConnectable={false}
      />
    </div>
  );
}

const NODE_TYPES = { step: StepBox };

/** Steps go from left to right, or downwards where there is no room for that. */
export function JobGraph({ steps }: { steps: readonly Step[] }): ReactNode {
  const [frame, room] = useWidth();
  const depths = new Map<string, number>();
  for (const { name, after } of steps) {
    depths.set(name, Math.max(-1, ...after.map((other) => depths.get(other) ?? 0)) + 1);
  }

  const urgency = ({ state }: Step): number =>
    ['succeeded', 'cancelled', 'queued', 'running', 'failed'].indexOf(state);
  const levels = [...Map.groupBy(steps, ({ name }) => depths.get(name)).values()].map((level) =>
    level.length > MAX_SIBLINGS
      ? level.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, MAX_SIBLINGS)
      : level,
  );
  const fitting = (room + GAP) / levels.length - GAP;
  const downwards = fitting < NARROWEST;
  const width = Math.min(WIDEST, downwards ? room : fitting);

  const places = downwards
    ? levels.flat().map((step, row) => ({ step, column: 0, row }))
    : levels.flatMap((level, column) => level.map((step, row) => ({ step, column, row })));
  const nodes = places.map(({ step, column, row }): StepNode => ({
    id: step.name,
    type: 'step',
    position: { x: column * (width + GAP), y: row * (HEIGHT + GAP) },
    width,
    height: HEIGHT,
    measured: { width, height: HEIGHT },
    data: { step, downwards },
  }));
  const edges = places.flatMap(({ step }) =>
    step.after
      .filter((name) => nodes.some(({ id }) => id === name))
      .map((source): Edge => ({
        id: `${source} ${step.name}`,
        source,
        target: step.name,
        type: 'smoothstep',
        markerEnd: { type: MarkerType.ArrowClosed, color: 'var(--quiet)' },
      })),
  );

  return (
    <>
      <div
        ref={frame}
        className="graph"
        style={{ height: Math.max(...nodes.map(({ position }) => position.y)) + HEIGHT + GAP }}
      >
        {room > 0 && (
          <ReactFlow
            key={`${downwards} ${width}`}
            nodes={nodes}
            edges={edges}
            nodeTypes={NODE_TYPES}
            nodesDraggable={false}
            nodesFocusable={false}
            edgesFocusable={false}
            elementsSelectable={false}
            panOnDrag={false}
            zoomOnScroll={false}
            zoomOnPinch={false}
            zoomOnDoubleClick={false}
            preventScrolling={false}
            disableKeyboardA11y
          />
        )}
      </div>
      {nodes.length < steps.length && (
        <p className="quiet">
          {steps.length - nodes.length} more steps are not drawn. Those that fail or run come first.
        </p>
      )}
    </>
  );
}
