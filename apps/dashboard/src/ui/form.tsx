import type { UseMutationResult } from '@tanstack/react-query';
import { cloneElement, useEffect, useId, useRef, type ReactElement, type ReactNode } from 'react';

import { Failure } from './states';

/** Undefined for an empty field. */
export function textOf(data: FormData, name: string): string | undefined {
  const value = data.get(name);
  return (typeof value === 'string' && value.trim()) || undefined;
}

export function Field({
  label,
  help,
  children,
}: {
  label: string;
  help?: ReactNode;
  children: ReactElement<{ id?: string; 'aria-describedby'?: string }>;
}): ReactNode {
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      {cloneElement(children, { id, 'aria-describedby': help ? `${id}-help` : undefined })}
      {help && (
        <span id={`${id}-help`} className="quiet small">
          {help}
        </span>
      )}
    </div>
  );
}

interface FormProps<T> {
  readonly mutation: UseMutationResult<T, Error, FormData>;
  readonly submit: string;
  readonly dangerous?: boolean;
  readonly disabled?: boolean;
  readonly onCancel?: () => void;
  readonly children?: ReactNode;
}

export function Form<T>({
  mutation,
  submit,
  dangerous,
  disabled,
  onCancel,
  children,
}: FormProps<T>): ReactNode {
  // The button is disabled only at the next rendering, which a quick second Enter comes before.
  const isSending = useRef(false);
  return (
    <form
      onSubmit={(event) => {
        event.preventDefault();
        if (isSending.current) return;
        isSending.current = true;
        void mutation
          .mutateAsync(new FormData(event.currentTarget))
          .catch(() => {})
          .finally(() => (isSending.current = false));
      }}
    >
      {children}
      <Failure error={mutation.error} />
      <div className="actions">
        <button
          className={dangerous ? 'danger' : 'primary'}
          disabled={disabled || mutation.isPending}
        >
          {submit}
          {mutation.isPending && '…'}
        </button>
        {onCancel && (
          <button type="button" onClick={onCancel}>
            Close
          </button>
        )}
      </div>
    </form>
  );
}

export function Dialog({
  title,
  onClose,
  children,
}: {
  title: string;
  onClose: () => void;
  children: ReactNode;
}): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => {
    const opener = document.activeElement as HTMLElement | null;
    dialog.current?.showModal();
    return () => opener?.focus();
  }, []);

  return (
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      <h2>{title}</h2>
      {children}
    </dialog>
  );
}
