import { Controller, Get, Injectable, Module } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { formatLocation } from '#storage/location';

import { Caller, type Principal } from '../auth/caller.js';
import { Foundation } from '../foundation.module.js';
import { SelfBackupDto } from './self-backup.dto.js';
import { judgeSelfBackup, withoutDetails } from './status.js';

@Injectable()
export class SelfBackupService {
  constructor(private readonly foundation: Foundation) {}

  async status(): Promise<SelfBackupDto> {
    const { database, settings } = this.foundation;
    const row = await database.selectFrom('selfBackup').selectAll().executeTakeFirstOrThrow();
    const location = settings.selfBackup && formatLocation(settings.selfBackup.location);
    return judgeSelfBackup(row, location, Date.now());
  }
}

@ApiTags('monitoring')
@Controller('v1/self-backup')
class SelfBackupController {
  constructor(private readonly selfBackup: SelfBackupService) {}

  @Get()
  @ApiOperation({ summary: "Whether the server's backup of itself is current" })
  @ApiOkResponse({ type: SelfBackupDto })
  async get(@Caller() { selector }: Principal): Promise<SelfBackupDto> {
    const status = await this.selfBackup.status();
    return Object.keys(selector).length > 0 ? withoutDetails(status) : status;
  }
}

@Module({
  controllers: [SelfBackupController],
  providers: [SelfBackupService],
  exports: [SelfBackupService],
})
export class SelfBackupModule {}
