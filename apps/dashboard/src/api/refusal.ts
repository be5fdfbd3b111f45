import { ApiError } from './client';

/** For what a form refuses by itself, so that it is shown as the API's refusals are. */
export function refusal(code: string, message: string, hint: string): ApiError {
  return new ApiError(400, { code, message, facts: {}, hint });
}
