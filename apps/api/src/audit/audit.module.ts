import { Controller, Get, Module, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Needs } from '../auth/caller.js';
import { AuditTrimmer } from './audit-trimmer.js';
import { AuditPageDto, AuditQuery } from './audit.dto.js';
import { AuditService } from './audit.service.js';

@ApiTags('access')
@Controller('v1/audit')
@Needs('fleet admin')
class AuditController {
  constructor(private readonly audit: AuditService) {}

  @Get()
  @ApiOperation({ summary: 'List every change that was asked for, newest first' })
  @ApiOkResponse({ type: AuditPageDto })
  list(@Query() query: AuditQuery): Promise<AuditPageDto> {
    return this.audit.list(query);
  }
}

@Module({
  controllers: [AuditController],
  providers: [AuditService, AuditTrimmer],
  exports: [AuditService],
})
export class AuditModule {}
