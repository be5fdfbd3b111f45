import {
  Body,
  Controller,
  HttpCode,
  Param,
  Post,
  applyDecorators,
  createParamDecorator,
  type ExecutionContext,
} from '@nestjs/common';
import { ApiAcceptedResponse, ApiHeader, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Request } from 'express';

import { invalidRequest } from '../http/problem.js';
import {
  BackupRequestDto,
  CombineRequestDto,
  RestoreRequestDto,
  RetentionRequestDto,
  ValidationRequestDto,
} from './request.dto.js';
import { RequestsService } from './requests.service.js';
import { WorkflowDto } from './workflow.dto.js';

function StartsWorkflow(path: string, summary: string): MethodDecorator {
  return applyDecorators(
    Post(path),
    HttpCode(202),
    ApiOperation({ summary }),
    ApiHeader({
      name: 'Idempotency-Key',
      required: false,
      description: 'A repeat returns the first workflow.',
    }),
    ApiAcceptedResponse({ type: WorkflowDto }),
  );
}

const IdempotencyKey = createParamDecorator((_: unknown, context: ExecutionContext) => {
  const key = context.switchToHttp().getRequest<Request>().get('Idempotency-Key');
  if (key === undefined || (key !== '' && key.length <= 255)) return key;
  throw invalidRequest('an Idempotency-Key has 1 to 255 characters');
});

@ApiTags('workflows')
@Controller('v1/clusters/:name')
export class RequestsController {
  constructor(private readonly requests: RequestsService) {}

  @StartsWorkflow('backups', 'Take a backup, validate it, and apply retention')
  backUp(
    @Param('name') name: string,
    @Body() body: BackupRequestDto,
    @IdempotencyKey() key?: string,
  ): Promise<WorkflowDto> {
    return this.requests.backUp(name, body, key);
  }

  @StartsWorkflow('combines', 'Make a full backup from a chain, validate it, and apply retention')
  combine(
    @Param('name') name: string,
    @Body() body: CombineRequestDto,
    @IdempotencyKey() key?: string,
  ): Promise<WorkflowDto> {
    return this.requests.combine(name, body, key);
  }

  @StartsWorkflow('validations', 'Read the backups and their WAL back')
  validate(
    @Param('name') name: string,
    @Body() body: ValidationRequestDto,
    @IdempotencyKey() key?: string,
  ): Promise<WorkflowDto> {
    return this.requests.validate(name, body, key);
  }

  @StartsWorkflow('retentions', 'Delete the backups and WAL that the policy no longer needs')
  applyRetention(
    @Param('name') name: string,
    @Body() body: RetentionRequestDto,
    @IdempotencyKey() key?: string,
  ): Promise<WorkflowDto> {
    return this.requests.applyRetention(name, body, key);
  }

  @StartsWorkflow('restores', 'Restore in place, or as a copy')
  restore(
    @Param('name') name: string,
    @Body() body: RestoreRequestDto,
    @IdempotencyKey() key?: string,
  ): Promise<WorkflowDto> {
    return this.requests.restore(name, body, key);
  }
}
